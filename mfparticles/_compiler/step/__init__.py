"""The step: one value that says all that a run computes. Here are its type, its meaning, and what applies to any."""
