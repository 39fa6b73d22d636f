"""From the sections after the grid to a fluid, an initial state, wells and steps."""
