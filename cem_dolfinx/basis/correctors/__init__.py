"""Functions that carry what is sharp in the data: sources, wells, boundary values, a start."""
