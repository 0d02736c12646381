"""From the return matrices to the answers that users ask for."""
