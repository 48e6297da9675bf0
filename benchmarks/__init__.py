"""Measurements at full size, which are too slow or too noisy for the tests."""
