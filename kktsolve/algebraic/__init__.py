"""Problems without a mesh, given through NumPy or CasADi."""
