"""Lifted, PSD and spDEIM models and their integrators."""
