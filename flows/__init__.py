"""Prefect flows, the choice of cluster and the command line."""
