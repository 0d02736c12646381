"""Reading models, and storing results and checkpoints."""
