"""Dense, tiled and sparse linear algebra for M-matrices."""
