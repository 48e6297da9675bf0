"""The full model: a file for each scheme, and the linear solvers."""
