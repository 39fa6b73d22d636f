"""Many scenarios of one problem, in a reduced model that teaches itself."""
