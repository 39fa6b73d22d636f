"""The fluid, the rock, the wells and the cells of a model, before there is a mesh."""
