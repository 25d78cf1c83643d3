"""Ways to advance one particle over one substep."""
