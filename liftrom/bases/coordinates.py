"""Snapshots in a basis: their coordinates, and what the basis misses of them, from one read."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking
from liftrom.bases.snapshots import Run
from liftrom.bases.svd import thin_qr
from liftrom.spaces.space import InnerProduct


@dataclass(frozen=True)
class Projection:
    coordinates: Array
    """(..., times, modes)"""
    missed: Array
    """(..., times): the squared norm of the residual."""

    def __getitem__(self, index: int) -> "Projection":
        return Projection(self.coordinates[index], self.missed[index])

    def squared_norms(self) -> Array:
        return self.missed + (self.coordinates**2).sum(axis=-1)

    def squared_errors(self, reduced: Array) -> Array:
        """|q - Phi q̂|² for reduced states (..., times, r), with r up to the number of modes."""
        kept, dropped = np.split(self.coordinates, [reduced.shape[-1]], axis=-1)
        return self.missed + (dropped**2).sum(axis=-1) + ((kept - reduced) ** 2).sum(axis=-1)


def _split(q: Array, columns: Array) -> tuple[Array, Array]:
    # From the residual itself: a difference of norms is noise below 1e-8.
    inside = columns @ q
    residual = inside @ q.T
    residual -= columns
    return inside, np.einsum("ij,ij->i", residual, residual)


def _fit_block(
    modes: Sliceable, runs: tuple[Run, ...], fields: tuple[str, ...], inner: InnerProduct, rows: slice
) -> tuple[Array, Array, Array]:
    q, r = thin_qr(inner.to_euclidean(np.array(modes[rows]).T, rows).T)
    fits = [
        _split(q, inner.to_euclidean(run.read(name, times, rows), rows))
        for run in runs
        for name in fields
        for times in run.time_spans(rows)
    ]
    inside, missed = map(np.concatenate, zip(*fits, strict=True))
    return r, inside, missed


def project_snapshots(
    modes: Sliceable, runs: tuple[Run, ...], fields: tuple[str, ...], inner: InnerProduct, blocking: Blocking
) -> Projection:
    """Least squares by a tall-skinny QR of the basis. The leading axes are (runs, fields)."""
    shape = (len(runs), len(fields), runs[0].count)
    r: Array = np.empty((0, modes.shape[1]))
    inside: Array = np.empty((np.prod(shape), 0))
    missed = 0.0
    for r_i, inside_i, missed_i in blocking.map(
        partial(_fit_block, modes, runs, fields, inner), blocking.blocks
    ):
        merge, r = thin_qr(np.vstack([r, r_i]))
        inside, lost = _split(merge, np.hstack([inside, inside_i]))
        missed = missed + missed_i + lost
    return Projection((inside @ r).reshape(*shape, -1), np.reshape(missed, shape))
