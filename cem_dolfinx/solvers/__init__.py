"""Linear and Newton solvers, on the fine grid or in a multiscale space."""
