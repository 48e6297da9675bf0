"""Empirical cubature (Hernández, Caicedo and Ferrer 2017): a few sites with positive factors.

Site i adds f_ik z_i to the reduced force of snapshot k, for each reading of a field there, with f the
weighted derivative and z that reading's row of the basis. The chosen sites' sum is to match that of all.
These Jacobian snapshots are never formed: their Gram matrix is a sum of (F Fᵀ)∘(Z Zᵀ).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from liftrom.arrays import Array, Indices

_NEGLIGIBLE = 1e-7
"""Of the largest column. Leaving out more stalls the choice."""
_MOST_DIRECTIONS = 96
_MOST_FAILURES = 8
"""Best columns that add nothing but round-off. After those, the choice is as good as it gets."""
_CANCELLED = 0.1
_TIE = 1e-7
"""Symmetric grids give columns that differ only by round-off. Of those, the first is taken."""


@dataclass(frozen=True)
class Contributions:
    """To one field's force. Each reading has forces (snapshots, sites) and rows (sites, modes)."""

    forces: Sequence[Array]
    rows: Sequence[Array]

    def total(self) -> Array:
        """(snapshots, modes)"""
        return np.sum([f @ z for f, z in zip(self.forces, self.rows, strict=True)], axis=0)

    def correlations(self, target: Array) -> Array:
        """Of each site's column with a target that is shaped like the total."""
        pairs = zip(self.forces, self.rows, strict=True)
        return np.sum([np.einsum("im,im->i", f.T @ target, z) for f, z in pairs], axis=0)

    def products(self, site: int | None = None) -> Array:
        """Of each site's column with this one's or, by default, with itself."""
        pairs = list(zip(self.forces, self.rows, strict=True))
        if site is None:
            terms = [
                np.einsum("ki,ki->i", f, g) * np.einsum("im,im->i", z, y) for f, z in pairs for g, y in pairs
            ]
        else:
            terms = [(g[:, site] @ f) * (z @ y[site]) for f, z in pairs for g, y in pairs]
        return np.sum(terms, axis=0)


def _compressed(field: Contributions, target: Array, size: int) -> tuple[Contributions, Array]:
    """With the snapshots cut to their leading directions, which a sketch finds."""
    if len(target) <= size:
        return field, target
    random = np.random.default_rng(0)
    sketch = sum(f @ (random.standard_normal((f.shape[1], size)) * np.linalg.norm(z, axis=1)[:, None])
                 for f, z in zip(field.forces, field.rows, strict=True))  # fmt: skip
    directions = linalg.qr(sketch, mode="economic")[0].T
    return Contributions([directions @ f for f in field.forces], field.rows), directions @ target


def _normalised(field: Contributions, target: Array) -> tuple[Contributions, Array]:
    """Scaled to a target of size 1, so that a small field counts as much as a large one.

    A total that cancels to round-off is judged against its columns instead.
    """
    size = max(np.linalg.norm(target), _CANCELLED * np.sqrt(field.products().max(initial=0)))
    return Contributions(field.forces, [z / size for z in field.rows]), target / size


class _ActiveSet:
    """Lawson and Hanson's non-negative least squares, on the Gram matrix of columns that join one by one."""

    def __init__(self, wanted: Array, count: int) -> None:
        self.wanted, self.sites = wanted, list[int]()
        self.factors: Array = np.zeros(0)
        self._products, self._lower = np.empty((count, len(wanted))), np.zeros((count, count))

    @property
    def residual(self) -> Array:
        """Its product with each column."""
        return self.wanted - self.factors @ self._products[: len(self.sites)]

    def add(self, site: int, products: Array) -> bool:
        """False if the column lies among the others, to round-off."""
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
    norms = np.sqrt(np.maximum(sum(field.products() for field in fields), 0))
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
