"""Machine code, with no knowledge of graphs: vector instructions, elementary functions, noise, and their compilers."""
