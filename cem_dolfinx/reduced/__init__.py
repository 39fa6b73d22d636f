"""The level above the multiscale space: a few modes, and a few weighted cells and facets."""
