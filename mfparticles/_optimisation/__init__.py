"""The parts of an optimiser, and the solver that is assembled from them."""
