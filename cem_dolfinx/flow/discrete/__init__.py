"""What the two schemes share: a model as a mesh, forms and loads for the engine."""
