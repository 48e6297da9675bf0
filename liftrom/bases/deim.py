"""Greedy choice of interpolation nodes (Chaturantabut and Sorensen's DEIM)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking
from liftrom.spaces.space import Space

_TIE = 1e-6
"""Symmetric grids give residuals that differ only by round-off. Of those, the first node is taken."""


def quadrature_weights(samples: Mapping[str, Array], count: int) -> Array:
    """c for which c @ f[nodes] is the weighted sum of f, whenever f lies in the span of the first modes."""
    return np.linalg.solve(samples["modes"][:count, :count].T, samples["integrals"][:count])


def select_samples(modes: Sliceable, space: Space, blocking: Blocking) -> dict[str, Array]:
    """The `nodes`, the `modes` there, and the modes' `integrals`. The first m nodes serve the first m modes.

    Each node is where the next mode is worst interpolated from the nodes so far.
    """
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
    integrals = np.sum([space.weights(rows) @ block(index) for index, rows in enumerate(blocks)], axis=0)
    return {"nodes": nodes.astype(float), "modes": at_nodes, "integrals": integrals}


def select_on_a_worker(modes: Sliceable, space: Space, blocking: Blocking) -> dict[str, Array]:
    """The greedy choice is sequential, so one worker makes it."""
    return next(blocking.map(partial(select_samples, modes, space), [replace(blocking, map=map)]))
