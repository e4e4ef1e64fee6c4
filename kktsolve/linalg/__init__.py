"""Operators, space-time layouts, Krylov methods and sweeps in time, on PETSc."""
