"""Moving functions between meshes, and between iterates and the user's Functions."""
