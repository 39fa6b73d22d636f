"""The method. It sees UFL forms and PETSc objects, never a fluid."""
