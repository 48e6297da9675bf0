"""Reduced models: a file for each method, projection, and the integrators."""
