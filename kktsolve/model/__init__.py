"""The one interface between optimisers and problems, and what passes through it."""
