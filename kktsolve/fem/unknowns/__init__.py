"""The state and the controls as vectors of unknowns."""
