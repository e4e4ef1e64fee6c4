"""Newton's method for problems with a shape."""
