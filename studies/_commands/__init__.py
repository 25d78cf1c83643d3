"""The plumbing between a study and its two fronts: a function in Python, and a command."""
