"""From a model to its return matrices Ψ and Ψ̂."""
