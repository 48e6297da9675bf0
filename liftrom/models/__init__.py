"""Discretised spaces, the wave and KGZ equations, and full-order stepping."""
