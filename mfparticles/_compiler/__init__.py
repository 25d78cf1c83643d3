"""From users' functions to graphs, from graphs to steps, and from steps to machine code."""
