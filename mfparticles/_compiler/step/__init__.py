"""The step, one value that holds all that a run computes: its type, its interpreter and its transformations."""
