"""What full-space and reduced methods share."""
