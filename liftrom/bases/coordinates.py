"""Snapshots in a basis: their coordinates, and what the basis misses of them, from one read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking
from liftrom.bases.scatter import Scatter
from liftrom.bases.snapshots import RunSnapshots
from liftrom.bases.svd import thin_qr
from liftrom.spaces.space import InnerProduct


@dataclass(frozen=True)
class Projection:
    """Some snapshots in a basis."""

    coordinates: Array
    """The coordinates of the snapshots less the basis's mean, (..., times, modes)."""
    missed: Array
    """The squared norm of the residual, (..., times)."""
    sizes: Array
    """The squared norms |Q|² and |Q - its mean|², for the training times and the rest: (..., 2, 2)."""

    def __getitem__(self, index: int) -> "Projection":
        return Projection(self.coordinates[index], self.missed[index], self.sizes[index])

    def squared_errors(self, reduced: Array) -> Array:
        """|q - Phi q̂|² for reduced states (..., times, r), with r up to the number of modes."""
        kept, dropped = np.split(self.coordinates, [reduced.shape[-1]], axis=-1)
        return self.missed + (dropped**2).sum(axis=-1) + ((kept - reduced) ** 2).sum(axis=-1)


def _split(q: Array, columns: Array) -> tuple[Array, Array]:
    """The coordinates of each row of `columns` in the orthonormal q, and the squared norm of the rest."""
    inside, whole = columns @ q, np.einsum("ij,ij->i", columns, columns)
    missed = whole - np.einsum("ij,ij->i", inside, inside)
    # A difference of squares keeps eight digits down to here. Below, it takes the residual itself.
    if (small := missed < 1e-7 * whole).any():
        residual = inside[small] @ q.T - columns[small]
        missed[small] = np.einsum("ij,ij->i", residual, residual)
    return inside, missed


def _fit_block(
    modes: Sliceable,
    runs: tuple[RunSnapshots, ...],
    means: Mapping[str, Sliceable | None],
    train_count: int,
    inner: InnerProduct,
    rows: slice,
) -> tuple[Array, Array, Array, Array]:
    q, r = thin_qr(inner.to_euclidean(np.array(modes[rows]).T, rows).T)
    offsets = {n: inner.to_euclidean(np.array(m[rows]).T, rows) for n, m in means.items() if m is not None}
    fits, sizes = [], []
    for run in runs:
        for name in means:
            regimes = Scatter(), Scatter()
            for times in run.time_spans(rows):
                panel = inner.to_euclidean(run.read(name, times, rows), rows)
                for regime, part in zip(
                    regimes, np.split(panel, [max(train_count - times.start, 0)]), strict=True
                ):
                    regime.add(part)
                fits.append(_split(q, panel - offsets[name] if name in offsets else panel))
            sizes += [(s.whole, s.squares) for s in regimes]
    inside, missed = map(np.concatenate, zip(*fits, strict=True))
    return r, inside, missed, np.array(sizes)


def project_snapshots(
    modes: Sliceable,
    runs: tuple[RunSnapshots, ...],
    means: Mapping[str, Sliceable | None],
    train_count: int,
    inner: InnerProduct,
    blocking: Blocking,
) -> Projection:
    """Least squares by a tall-skinny QR of the basis. The leading axes are (runs, the fields in `means`)."""
    shape = (len(runs), len(means), runs[0].count)
    r: Array = np.empty((0, modes.shape[1]))
    inside: Array = np.empty((np.prod(shape), 0))
    missed = sizes = 0.0
    fit = partial(_fit_block, modes, runs, means, train_count, inner)
    for r_i, inside_i, missed_i, sizes_i in blocking.map(fit, blocking.blocks):
        merge, r = thin_qr(np.vstack([r, r_i]))
        inside, lost = _split(merge, np.hstack([inside, inside_i]))
        missed, sizes = missed + missed_i + lost, sizes + sizes_i
    coordinates = (inside @ r).reshape(*shape, -1)
    return Projection(coordinates, np.reshape(missed, shape), np.reshape(sizes, (*shape[:2], 2, 2)))
