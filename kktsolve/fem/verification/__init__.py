"""Checking a result against the user's own forms."""
