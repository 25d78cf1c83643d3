"""Pair sums in less than N^2 steps: on a grid, by a tree that skips what is out of reach, or in random batches."""
