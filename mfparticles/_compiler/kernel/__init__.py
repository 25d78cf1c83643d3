"""Compile a step to kernels, and run them in the one simulation loop."""
