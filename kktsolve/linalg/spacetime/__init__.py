"""Vectors, operators and solvers over space and time."""
