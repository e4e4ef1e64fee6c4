"""Estimates of the error of discretisation, and the refinement that they steer."""
