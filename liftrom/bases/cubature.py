"""Empirical cubature (Hernández, Caicedo and Ferrer 2017): a few sites with positive factors.

Site i adds f_ik z_i to the reduced force of snapshot k, for each reading of a field there, with f the
weighted derivative and z that reading's row of the basis. The chosen sites' sum is to match that of all.
These Jacobian snapshots are never formed: their Gram matrix is a sum of (F Fᵀ)∘(Z Zᵀ).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from liftrom.arrays import Array, Indices

_NEGLIGIBLE = 1e-7
"""Columns below this share of the largest are left out. Leaving out more stalls the choice."""
_MOST_DIRECTIONS = 96
_MOST_FAILURES = 8
"""After so many best columns that add nothing but round-off, the choice is as good as it gets."""
_CANCELLED = 0.1
_BATCH_SHARE, _MOST_IN_BATCH, _SHORTLIST = 16, 32, 8
"""A batch has one site for every so many that are chosen, from a shortlist so many times as long."""
_TIE = 1e-7
"""Symmetric grids give columns that differ only by round-off. Of those, the first is taken."""


@dataclass(frozen=True)
class Contributions:
    """What each site adds to one field's reduced force, through each of its readings."""

    forces: Array
    """The potential's derivatives, (readings, snapshots, sites)."""
    rows: Array
    """What each reading sees of the modes, times its weight: (readings, sites, modes)."""

    def total(self) -> Array:
        """The sum over the sites, (snapshots, modes)."""
        return (self.forces @ self.rows).sum(axis=0)

    def correlations(self, target: Array) -> Array:
        """The product of each site's column with a target that is shaped like the total."""
        return np.einsum("aim,aim->i", self.forces.swapaxes(1, 2) @ target, self.rows)

    def products(self, sites: Indices, among: Indices | slice = slice(None)) -> Array:
        """The products of these sites' columns with those of some or all: (sites, among)."""
        forces, rows = self.forces[..., among], self.rows[:, among].swapaxes(1, 2)
        own_forces = self.forces[..., sites].swapaxes(1, 2).reshape(-1, forces.shape[1])
        each = (own_forces @ forces) * (self.rows[:, sites].reshape(len(own_forces), -1) @ rows)
        return each.reshape(-1, len(sites), each.shape[-1]).sum(axis=0)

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
        self.wanted, self.sites = wanted, np.zeros(0, np.int64)
        self.factors: Array = np.zeros(0)
        self._products, self._upper = np.empty((count, len(wanted))), np.zeros((count, count), order="F")
        self._rows: Indices = np.zeros(0, np.int64)
        """The row of `_products` for each of the sites. Moving the rows would cost more than a step."""

    @property
    def residual(self) -> Array:
        """The residual's product with each column."""
        factors = np.zeros(len(self._rows))
        factors[self._rows] = self.factors
        return self.wanted - factors @ self._products[: len(factors)]

    def _solved(self, values: Array, transposed: bool) -> Array:
        """Solve with the Cholesky factor where it lies. SciPy's own functions would copy it first."""
        return (
            lapack.dtrtrs(self._upper[:, : len(values)], values, trans=transposed)[0]
            if len(values)
            else values
        )

    def add(self, site: int, products: Array) -> bool:
        """Take in a column. Returns False if it lies among the others, to round-off."""
        j, column = len(self.sites), self._solved(products[self.sites], True)
        if (pivot := products[site] - column @ column) < 1e-13:
            return False
        self._products[j], self._upper[:j, j], self._upper[j, j] = products, column, np.sqrt(pivot)
        self.sites, self._rows = np.append(self.sites, site), np.append(self._rows, j)
        self.factors = np.append(self.factors, 0)
        while (
            blocked := (best := self._solved(self._solved(self.wanted[self.sites], True), False)) <= 0
        ).any():
            shares = np.full(len(best), np.inf)
            shares[blocked] = self.factors[blocked] / np.maximum(self.factors - best, 1e-300)[blocked]
            self.factors += shares.min() * (best - self.factors)
            self._drop(int(shares.argmin()))
        self.factors = best
        return True

    def _drop(self, index: int) -> None:
        upper, last = self._upper, len(self.sites) - 1
        if index < last:
            corner = upper[index : last + 1, index : last + 1]
            turned = linalg.qr_delete(np.eye(len(corner)), corner, 0, which="col", check_finite=False)[1]
            upper[:index, index:last] = upper[:index, index + 1 : last + 1]
            upper[index:last, index:last] = turned[:-1]
        self._products[self._rows[index]] = self._products[last]
        self._rows[self._rows == last] = self._rows[index]
        self.sites, self._rows = np.delete(self.sites, index), np.delete(self._rows, index)
        self.factors = np.delete(self.factors, index)


def _batch(gains: Array, size: int, products: Callable[[Indices, Indices], Array]) -> Indices:
    """Up to `size` sites of high gain, the best first, each of which still gains after those before it.

    One by one, each site would cost a pass over all columns, and such a pass is bound by the memory.
    """
    levels = np.floor(gains / gains.max() * (1 - _TIE / 2) / _TIE)
    length = min(1 + _SHORTLIST * (size - 1), int((gains > 0).sum()))
    short = np.flatnonzero((levels >= np.partition(levels, -length)[-length]) & (gains > 0))
    short = short[np.argsort(-levels[short], kind="stable")[:length]]
    picked, left, gram = [0], gains[short], products(short, short)
    while len(picked) < size:
        left = left - left[picked[-1]] * gram[picked[-1]]
        left[picked] = 0
        if left.max() < gains[short[-1]] / 2 or left.max() <= 0:
            break
        picked.append(int(np.argmax(left >= (1 - _TIE) * left.max())))
    return short[picked]


def choose_sites(
    fields: Sequence[Contributions], targets: Sequence[Array], count: int
) -> tuple[Indices, Array]:
    """At most `count` sites in order, and their factors. New ones are those that best match the residual."""
    size = min(2 * max(target.shape[1] for target in targets) + 24, _MOST_DIRECTIONS)
    live = [pair for pair in zip(fields, targets, strict=True) if np.linalg.norm(pair[1])]
    if not live:
        return np.zeros(0, np.int64), np.zeros(0)
    fields, targets = zip(*(_normalised(*_compressed(*pair, size)) for pair in live), strict=True)
    norms = np.sqrt(sum(field.squares for field in fields))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > _NEGLIGIBLE * norms.max(initial=0))
    wanted = scale * sum(field.correlations(target) for field, target in zip(fields, targets, strict=True))
    active, open_sites = _ActiveSet(wanted, count), scale > 0

    def products(sites: Indices, among: Indices | slice = slice(None)) -> Array:
        return scale[sites, None] * scale[among] * sum(field.products(sites, among) for field in fields)

    failures = tries = 0
    while tries < 3 * count and len(active.sites) < count and failures <= _MOST_FAILURES:
        gains = np.where(open_sites, active.residual, 0)
        gains[active.sites] = 0
        if gains.max() <= 1e-15 * wanted.max():
            break
        batch = _batch(
            gains,
            min(1 + len(active.sites) // _BATCH_SHARE, count - len(active.sites), _MOST_IN_BATCH),
            products,
        )
        for site, own in zip(batch, products(batch), strict=True):
            if site == batch[0] or wanted[site] > active.factors @ own[active.sites]:
                open_sites[site] = active.add(site, own)
                failures, tries = failures + (not open_sites[site]), tries + 1
    order = np.argsort(active.sites)
    sites = active.sites[order]
    return sites, active.factors[order] * scale[sites]
