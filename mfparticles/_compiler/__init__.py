"""The compiler turns users' functions into graphs, graphs into steps, and steps into machine code."""
