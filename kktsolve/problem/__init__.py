"""What a user writes in UFL, checked and frozen into a ``Statement``."""
