"""Distributed linear algebra on PETSc. A vector is a NumPy array of the entries that a rank owns."""
