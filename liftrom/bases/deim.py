"""Greedy choice of interpolation nodes (Chaturantabut and Sorensen's DEIM)."""

from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking
from liftrom.spaces.space import Space

_TIE = 1e-6
"""Symmetric grids give residuals that differ only by round-off. Of those, the first node is taken."""


@dataclass(frozen=True)
class Samples:
    """The first m nodes belong to the first m modes, for any m."""

    nodes: Array
    modes: Array
    """The sampled basis U at the nodes, (m, m)."""
    state: Array
    """Phi at the nodes, (m, r)."""
    integrals: Array
    """Uᵀ × the nodal weights."""

    def quadrature_weights(self, count: int) -> Array:
        """c for which c @ f[nodes] is the weighted sum of f, whenever f lies in the span of the modes."""
        return np.linalg.solve(self.modes[:count, :count].T, self.integrals[:count])


def select_samples(modes: Sliceable, state: Sliceable, space: Space, blocking: Blocking) -> Samples:
    """Each node is where the next mode is worst interpolated from the nodes so far."""
    count, blocks = modes.shape[1], blocking.blocks
    room = blocking.memory / (8 * count)
    held = [np.asfortranarray(modes[rows]) for rows in blocks if rows.stop <= room]

    def block(index: int) -> Array:
        return held[index] if index < len(held) else modes[blocks[index]]

    nodes, at_nodes = np.zeros(count, np.int64), np.zeros((count, count))
    for j in range(count):
        combination = np.append(-np.linalg.solve(at_nodes[:j, :j], at_nodes[:j, j]), 1)
        largest = 0.0
        for index, rows in enumerate(blocks):
            values = block(index)
            residual = abs(values[:, : j + 1] @ combination)
            if residual.max() > (1 + _TIE) * largest:
                largest = residual.max()
                row = int(np.argmax(residual >= (1 - _TIE) * largest))
                nodes[j], at_nodes[j] = rows.start + row, values[row]
    state_at_nodes, integrals = np.zeros((count, state.shape[1])), np.zeros(count)
    for index, rows in enumerate(blocks):
        integrals += space.weights(rows) @ block(index)
        if (inside := (rows.start <= nodes) & (nodes < rows.stop)).any():
            state_at_nodes[inside] = state[rows][nodes[inside] - rows.start]
    return Samples(nodes.astype(float), at_nodes, state_at_nodes, integrals)
