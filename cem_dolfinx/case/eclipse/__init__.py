"""Eclipse keyword files: their syntax, their cell arrays, and the grid that they describe."""
