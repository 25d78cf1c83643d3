"""The solver, which maximises the value by its gradient, on ever larger samples and finer grids."""
