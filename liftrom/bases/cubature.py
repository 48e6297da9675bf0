"""Empirical cubature (Hernández, Caicedo and Ferrer 2017): a few sites with positive factors.

Site i adds f_ik z_i to the reduced force of snapshot k, for each reading of a field there, with f the
weighted derivative and z that reading's row of the basis. The chosen sites' sum is to match that of all.
These Jacobian snapshots are never formed: their Gram matrix is a sum of (F Fᵀ)∘(Z Zᵀ).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from liftrom.arrays import Array, Indices

_NEGLIGIBLE = 1e-7
"""Columns below this share of the largest are left out. Leaving out more stalls the choice."""
_MOST_DIRECTIONS = 96
_MOST_FAILURES = 8
"""After so many best columns that add nothing but round-off, the choice is as good as it gets."""
_CANCELLED = 0.1
_TIE = 1e-7
"""Symmetric grids give columns that differ only by round-off. Of those, the first is taken."""


@dataclass(frozen=True)
class Contributions:
    """What each site adds to one field's reduced force, through each of its readings."""

    forces: Array
    """(readings, snapshots, sites)"""
    rows: Array
    """(readings, sites, modes)"""

    def total(self) -> Array:
        """The sum over the sites, (snapshots, modes)."""
        return (self.forces @ self.rows).sum(axis=0)

    def correlations(self, target: Array) -> Array:
        """The product of each site's column with a target that is shaped like the total."""
        return np.einsum("aim,aim->i", self.forces.swapaxes(1, 2) @ target, self.rows)

    def products(self, site: int) -> Array:
        """The product of each site's column with this one's."""
        return np.einsum("abi,aib->i", self.forces[..., site] @ self.forces, self.rows @ self.rows[:, site].T)

    @cached_property
    def squares(self) -> Array:
        """The product of each site's column with itself."""
        f, z = self.forces, self.rows
        return np.sum(
            [
                (1 + (a != b)) * np.einsum("ki,ki->i", f[a], f[b]) * np.einsum("im,im->i", z[a], z[b])
                for a, b in combinations_with_replacement(range(len(f)), 2)
            ],
            axis=0,
        ).clip(min=0)


def _compressed(field: Contributions, target: Array, size: int) -> tuple[Contributions, Array]:
    """The same, with the snapshots cut to their leading directions, which a sketch finds."""
    if len(target) <= size:
        return field, target
    random = np.random.default_rng(0)
    sketch = sum(f @ (random.standard_normal((f.shape[1], size)) * np.linalg.norm(z, axis=1)[:, None])
                 for f, z in zip(field.forces, field.rows, strict=True))  # fmt: skip
    directions = linalg.qr(sketch, mode="economic")[0].T
    return Contributions(directions @ field.forces, field.rows), directions @ target


def _normalised(field: Contributions, target: Array) -> tuple[Contributions, Array]:
    """The same, scaled to a target of size 1, so that a small field counts as much as a large one.

    A total that cancels to round-off is judged against its columns instead.
    """
    size = max(np.linalg.norm(target), _CANCELLED * np.sqrt(field.squares.max(initial=0)))
    return Contributions(field.forces, field.rows / size), target / size


class _ActiveSet:
    """Lawson and Hanson's non-negative least squares, on the Gram matrix of columns that join one by one."""

    def __init__(self, wanted: Array, count: int) -> None:
        self.wanted, self.sites = wanted, list[int]()
        self.factors: Array = np.zeros(0)
        self._products, self._lower = np.empty((count, len(wanted))), np.zeros((count, count))

    @property
    def residual(self) -> Array:
        """The residual's product with each column."""
        return self.wanted - self.factors @ self._products[: len(self.sites)]

    def add(self, site: int, products: Array) -> bool:
        """Take in a column. Returns False if it lies among the others, to round-off."""
        j = len(self.sites)
        row = linalg.solve_triangular(
            self._lower[:j, :j], products[self.sites], lower=True, check_finite=False
        )
        if (pivot := products[site] - row @ row) < 1e-13:
            return False
        self._products[j], self._lower[j, :j], self._lower[j, j] = products, row, np.sqrt(pivot)
        self.sites, self.factors = [*self.sites, site], np.append(self.factors, 0)
        while (blocked := (best := self._solve()) <= 0).any():
            shares = np.full(len(best), np.inf)
            shares[blocked] = self.factors[blocked] / np.maximum(self.factors - best, 1e-300)[blocked]
            self.factors += shares.min() * (best - self.factors)
            self._drop(int(shares.argmin()))
        self.factors = best
        return True

    def _solve(self) -> Array:
        j = len(self.sites)
        return linalg.cho_solve((self._lower[:j, :j], True), self.wanted[self.sites], check_finite=False)

    def _drop(self, index: int) -> None:
        j = len(self.sites)
        upper = linalg.qr_delete(np.eye(j), self._lower[:j, :j].T, index, which="col", check_finite=False)[1]
        self._lower[: j - 1, : j - 1], self._products[index : j - 1] = (
            upper[: j - 1].T,
            self._products[index + 1 : j],
        )
        self.factors = np.delete(self.factors, index)
        del self.sites[index]


def choose_sites(
    fields: Sequence[Contributions], targets: Sequence[Array], count: int
) -> tuple[Indices, Array]:
    """At most `count` sites in order, and their factors. Each new one best matches the residual."""
    size = min(2 * max(target.shape[1] for target in targets) + 24, _MOST_DIRECTIONS)
    live = [pair for pair in zip(fields, targets, strict=True) if np.linalg.norm(pair[1])]
    if not live:
        return np.zeros(0, np.int64), np.zeros(0)
    fields, targets = zip(*(_normalised(*_compressed(*pair, size)) for pair in live), strict=True)
    norms = np.sqrt(sum(field.squares for field in fields))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > _NEGLIGIBLE * norms.max(initial=0))
    wanted = scale * sum(field.correlations(target) for field, target in zip(fields, targets, strict=True))
    active, open_sites = _ActiveSet(wanted, count), scale > 0
    failures = 0
    for _ in range(3 * count if open_sites.any() else 0):
        gains = np.where(open_sites, active.residual, 0)
        gains[active.sites] = 0
        if len(active.sites) == count or failures > _MOST_FAILURES or gains.max() <= 1e-15 * wanted.max():
            break
        site = int(np.argmax(gains >= (1 - _TIE) * gains.max()))
        open_sites[site] = active.add(
            site, scale * scale[site] * sum(field.products(site) for field in fields)
        )
        failures += not open_sites[site]
    order = np.argsort(active.sites)
    sites = np.array(active.sites, dtype=np.int64)[order]
    return sites, active.factors[order] * scale[sites]
