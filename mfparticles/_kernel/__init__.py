"""Machine code: the noise, the kernels made from expression graphs, and the driver that runs them."""
