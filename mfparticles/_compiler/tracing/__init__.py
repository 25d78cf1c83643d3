"""Turn users' functions into graphs. A traced function means what it means in Python and NumPy, or it is refused."""
