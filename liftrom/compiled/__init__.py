"""What the numba kernels stand on: their cache, vector instructions and generated code."""
