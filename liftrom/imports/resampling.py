"""From snapshots at uneven times to even ones."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, spans

POINTS = 6
"""How many snapshots each polynomial passes through."""


def _stencil(times: Array, target: float, points: int) -> list[int]:
    """The nearest times. It passes over crowded ones, whose differences would be noise."""
    right = int(np.clip(np.searchsorted(times, target), 1, len(times) - 1))
    chosen, least = [right - 1, right], (times[right] - times[right - 1]) / 4
    while len(chosen) < points:
        before = int(np.searchsorted(times, times[min(chosen)] - least)) - 1
        after = int(np.searchsorted(times, times[max(chosen)] + least, side="right"))
        if not (further := [n for n in (before, after) if 0 <= n < len(times)]):
            break
        chosen.append(min(further, key=lambda n: abs(times[n] - target)))
    return chosen


def interpolation(times: Array, targets: Array, coarser: bool = False) -> sparse.csr_array:
    """(targets, times): Lagrange's weights. The distance from the `coarser` ones estimates their error."""
    rows, columns, weights = [], [], []
    for row, target in enumerate(targets):
        chosen = _stencil(times, target, POINTS)
        chosen = chosen[: len(chosen) - coarser]
        own, others = times[chosen], ~np.eye(len(chosen), dtype=bool)
        gaps = np.where(others, own[:, None] - own, 1)
        weights += np.where(others, (target - own) / gaps, 1).prod(axis=1).tolist()
        rows += [row] * len(chosen)
        columns += chosen
    return sparse.csr_array((weights, (rows, columns)), shape=(len(targets), len(times)))


def resampled(weights: sparse.csr_array, read: Callable[[int, int], Array]) -> Array:
    """weights @ snapshots, which are read no more at once than there are targets."""
    low, high = weights.indices.min(), weights.indices.max() + 1
    blocks = (slice(low + s.start, low + s.stop) for s in spans(high - low, weights.shape[0] + POINTS))
    return sum(weights[:, b] @ read(b.start, b.stop) for b in blocks if weights[:, b].nnz)
