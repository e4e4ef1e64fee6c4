"""A ``Statement`` discretised on Firedrake, as a ``Model``."""
