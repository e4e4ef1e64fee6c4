"""Factorisations of our own, for what PETSc's do slowly or not at all."""
