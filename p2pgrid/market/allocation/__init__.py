"""Loss policies: a case in, the matrix A out."""
