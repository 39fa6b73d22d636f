"""The spaces in which a solution is sought, behind one interface."""
