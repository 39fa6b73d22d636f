"""The wells' equations: the inflow at each node, the active controls, and their solution."""
