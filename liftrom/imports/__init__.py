"""Snapshots from a user's own solver: their nodes, times and velocities, and the checks on them."""
