"""Levels, smoothers and cycles, and the solvers for a state equation that use them."""
