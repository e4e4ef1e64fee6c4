"""Optimisers that see the objective as a function of the control alone."""
