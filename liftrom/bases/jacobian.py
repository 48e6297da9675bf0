"""The Jacobian snapshots of spDEIM (Pagliantini and Vismara): [diag(f_k) Phi] with f_k = g'(Phi Phiᵀ q_k).

They have rank × snapshots columns, and are never formed. Their Gram matrix is (F Fᵀ)∘(Phi Phiᵀ),
so F = [f_k] may first be cut to its leading singular directions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, Sliceable, spans
from liftrom.bases.blocking import Blocking, Kept, discard, keep, recall
from liftrom.bases.snapshots import PANEL_ENTRIES, lift, places_for
from liftrom.bases.svd import Svd, randomized_svd, release
from liftrom.equations.system import TIME
from liftrom.spaces.space import InnerProduct

_TOLERANCE = 0.1
"""The tolerance is looser than for a basis: these modes only choose nodes and weights, and what is left
after a pass is far less than what that pass gained."""


@dataclass(frozen=True)
class Forces:
    """The forces F, each row scaled by the norm of Phi's, so that cutting F cuts the Jacobians as much."""

    force: Expr
    field: str
    modes: Sliceable
    mean: Sliceable | None
    rank: int
    coordinates: Kept
    """Phiᵀ q of all training snapshots, (snapshots, rank)."""
    runs: tuple[tuple[Point, Array], ...]
    """Each run's parameters, and the times of its snapshots."""
    inner: InnerProduct

    @property
    def columns(self) -> int:
        return sum(len(times) for _, times in self.runs)

    def state_rows(self, rows: slice) -> Array:
        return np.ascontiguousarray(self.modes[rows, : self.rank].T)

    def panels(self, rows: slice) -> Iterator[Array]:
        phi, coordinates = self.state_rows(rows), recall(self.coordinates)
        scale = self.inner.to_euclidean(np.linalg.norm(phi, axis=0), rows)
        mean = 0 if self.mean is None else self.mean[rows].T
        places = places_for(self.inner.space, rows, self.force)
        for point, times in self.runs:
            for some in spans(len(times), max(1, PANEL_ENTRIES // phi.shape[1])):
                field = coordinates[some] @ phi
                field += mean
                yield lift(self.force, {self.field: field, TIME: times[some, None]} | places, point) * scale
            coordinates = coordinates[len(times) :]


@dataclass(frozen=True)
class _Jacobians:
    forces: Forces
    directions: Kept
    count: int

    @property
    def columns(self) -> int:
        return self.count * self.forces.rank

    def panels(self, rows: slice) -> Iterator[Array]:
        phi, directions = self.forces.state_rows(rows), recall(self.directions)
        phi = phi / np.maximum(np.linalg.norm(phi, axis=0), np.finfo(float).tiny)
        cut = np.zeros((self.count, phi.shape[1]))
        for panel in self.forces.panels(rows):
            cut += directions[: len(panel)].T @ panel
            directions = directions[len(panel) :]
        for some in spans(self.count, max(1, PANEL_ENTRIES // phi.size)):
            yield (cut[some, None] * phi).reshape(-1, phi.shape[1])


def _jacobian_svd(forces: Forces, right: Array, size: int, blocking: Blocking, seed: int) -> Svd:
    directions = keep(right, blocking.shelf)
    svd = randomized_svd(_Jacobians(forces, directions, right.shape[1]), size, blocking, seed, _TOLERANCE)
    discard(directions)
    return svd


def jacobian_svd(forces: Forces, size: int, blocking: Blocking, seed: int = 0) -> Svd:
    """`size` modes, from enough directions of F that those left out weigh far less than the last mode."""
    limit = min(forces.columns, blocking.blocks[-1].stop)
    count = min(limit, max(2 * size // 3, -(-size // forces.rank)) + 8)  # A guess, which is checked below.
    while True:
        cut = randomized_svd(forces, count, blocking, seed, tolerance=0.5)
        release(cut.pieces)
        svd = _jacobian_svd(forces, cut.right, size, blocking, seed)
        floor = max(0.1 * svd.values[size - 1], 1e-10 * svd.values[0])
        if count == limit or cut.values[count] <= floor:
            return svd
        release(svd.pieces)
        count = min(limit, count + count // 2)
