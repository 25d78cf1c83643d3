"""The figure of `solve`, and the data behind it."""
