"""From the GRID and EDIT sections to a box, or to corner-point cells and their connections."""
