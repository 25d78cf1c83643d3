"""The parts of the grid-error study: what it simulates, and what it makes of that."""
