"""The mean of snapshots over time, and how far they lie from it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking
from liftrom.bases.snapshots import RunSnapshots
from liftrom.spaces.space import InnerProduct


class Scatter:
    """A running mean, and the sum of the squared distances from it, without cancellation (Chan's update)."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, np.zeros(1), 0.0

    @property
    def whole(self) -> float:
        """The sum of the snapshots' own squares."""
        return self.squares + self.count * float(self.mean @ self.mean)

    def add(self, snapshots: Array) -> None:
        """Take in more snapshots, (times, nodes)."""
        if not (count := len(snapshots)):
            return
        mean = snapshots.mean(axis=0)
        deviations, shift, share = (snapshots - mean).ravel(), mean - self.mean, count / (self.count + count)
        self.squares += float(deviations @ deviations + self.count * share * (shift @ shift))
        self.count, self.mean = self.count + count, self.mean + share * shift


def _centre_block(
    runs: tuple[RunSnapshots, ...],
    field: str,
    velocity: str,
    inner: InnerProduct,
    out: Sliceable,
    rows: slice,
) -> tuple[float, float]:
    def panels(name: str) -> Iterator[Array]:
        for run in runs:
            for times in run.time_spans(rows):
                yield inner.to_euclidean(run.read(name, times, rows), rows)

    scatter = Scatter()
    for panel in panels(field):
        scatter.add(panel)
    out[rows] = inner.from_euclidean(scatter.mean[None], rows).T
    return scatter.squares, sum(float(np.vdot(panel, panel)) for panel in panels(velocity))


def write_mean(
    runs: tuple[RunSnapshots, ...],
    field: str,
    velocity: str,
    inner: InnerProduct,
    out: Sliceable,
    blocking: Blocking,
) -> tuple[float, float]:
    """Fill `out`, (nodes, 1). Returns the squared norms of the centred field, and of its velocity."""
    parts = blocking.map(partial(_centre_block, runs, field, velocity, inner, out), blocking.blocks)
    spread, speed = np.sum(list(parts), axis=0)
    return float(spread), float(speed)
