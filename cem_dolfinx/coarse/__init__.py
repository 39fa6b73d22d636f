"""The projection P, the coarse matrices and their solvers."""
