"""Proper symplectic decomposition: the Galerkin model, with its forces taken on all sites."""

from liftrom.reduction.methods.method import Method

PSD = Method(
    memory_bytes=lambda system, rank, nodes: 18.0 * nodes * rank * len(system.bases) * len(system.forces)
)
