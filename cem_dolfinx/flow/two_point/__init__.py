"""The two-point scheme, as first-order elements on the graph of the cells' connections."""
