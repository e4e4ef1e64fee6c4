"""Optimisers that treat state, control and adjoint as unknowns together."""
