"""A box of evenly spaced nodes, with a difference Laplacian of order 2, 4 or 8."""

import hashlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.spaces.axis import Axis
from liftrom.spaces.mesh import symmetric_factors

__all__ = ["Axis", "End", "Grid", "sides_of"]

End = tuple[int, int]
"""An axis by its number, and 0 for its low end or 1 for its high one."""
Profile = Callable[[dict[str, Array]], Array]
"""A coefficient, from places to values."""
_DIFFERENCES = {
    order: dict(enumerate(map(Fraction, weights.split()), 1))
    for order, weights in {2: "1", 4: "4/3 -1/12", 8: "8/5 -1/5 8/315 -1/560"}.items()
}
"""The weights of the central second difference of each order, on the nodes 1, 2, ... spacings away."""


def sides_of(ends: Collection[End], axis: int) -> list[int]:
    return [side for number, side in ends if number == axis]


@dataclass(frozen=True)
class Links:
    """The link from each node to another along one axis. Its row of K holds conductance × (q - sign q')."""

    places: dict[str, Array]
    """Where a coefficient is taken: halfway along the link."""
    conductances: Array
    others: Indices
    signs: Array

    def weighted(self, coefficient: Profile | None) -> Array:
        """The conductances times a coefficient, which need not be finite where they are zero."""
        if coefficient is None:
            return self.conductances
        return self.conductances * np.where(self.conductances, coefficient(self.places), 0)


@dataclass(frozen=True)
class Grid:
    """Finite volumes, with nodes numbered in C order. M holds the volumes, and K = -M × Laplacian."""

    axes: tuple[Axis, ...]
    symmetry: str | None = None
    """With polar or spherical, the one axis is the radius r, and the cells are shells."""
    order: int = 2
    media: Mapping[str, Array] = field(default_factory=dict, compare=False, repr=False)
    """Fields from files, with a value at each node. Expressions use them by name, as they do the axes."""
    _digest: bytes = field(init=False, repr=False)
    diagonal_mass: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Grids are keys of caches, so those with unlike media must differ."""
        parts = (name.encode() + values.tobytes() for name, values in self.media.items())
        object.__setattr__(self, "_digest", hashlib.sha256(b"".join(parts)).digest())

    @property
    def axis_names(self) -> tuple[str, ...]:
        return ("r",) if self.symmetry else tuple("xyz"[: len(self.axes)])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        """The volume of a whole cell, without a symmetry."""
        return math.prod(axis.spacing for axis in self.axes)

    @property
    def differences(self) -> dict[int, Fraction]:
        """The weight of the links of each span, in spacings."""
        return _DIFFERENCES[self.order]

    def resized(self, points: Sequence[int]) -> "Grid":
        """The same box with other numbers of nodes, and with the media interpolated to them."""
        axes = tuple(replace(axis, points=count) for axis, count in zip(self.axes, points, strict=True))
        bare = replace(self, axes=axes, media={})
        return replace(bare, media=self.media_at(bare.coordinates(slice(None)))) if self.media else bare

    def _indices(self, rows: slice) -> tuple[Indices, ...]:
        return np.unravel_index(np.arange(*rows.indices(self.size)), self.shape)

    def positions(self, indices: Sequence[Indices | Array]) -> dict[str, Array]:
        return {n: axis.positions(i) for n, axis, i in zip(self.axis_names, self.axes, indices, strict=True)}

    def coordinates(self, rows: slice) -> dict[str, Array]:
        """The places of these nodes: their positions, and then the media."""
        return self.positions(self._indices(rows)) | {name: own[rows] for name, own in self.media.items()}

    def media_at(self, positions: Mapping[str, Array]) -> dict[str, Array]:
        """The media at any positions, by linear interpolation."""
        if not self.media:
            return {}
        brackets = []
        for name, axis in zip(self.axis_names, self.axes, strict=True):
            index = ((positions[name] - axis.low) / axis.spacing - axis.gaps[0]).round(11)
            below = np.floor(index).astype(np.int64)
            brackets.append([(axis.sources(below + up)[0], abs(index - below + up - 1)) for up in (0, 1)])
        corners = [tuple(zip(*corner, strict=True)) for corner in product(*brackets)]
        return {
            name: sum(math.prod(shares) * values.reshape(self.shape)[nodes] for nodes, shares in corners)
            for name, values in self.media.items()
        }

    def _shares(self, indices: Sequence[Indices]) -> Any:
        return math.prod(
            axis.shares(i) for axis, i in zip(self.axes, indices, strict=True) if any(axis.on_ends)
        )

    def weights(self, rows: slice) -> Array:
        if self.symmetry:
            (axis,), (index,) = self.axes, self._indices(rows)
            width = axis.spacing * axis.shares(index)
            r = axis.positions(index + np.where(index, -1, 1) * (1 - axis.shares(index)) / 2)
            return width * (self.areas(0, r) + (np.pi * width**2 / 3 if self.symmetry == "spherical" else 0))
        volumes = np.full(len(range(self.size)[rows]), self.cell_volume)
        return (
            volumes * self._shares(self._indices(rows)) if any(any(a.on_ends) for a in self.axes) else volumes
        )

    def areas(self, axis: int, positions: Array) -> Array:
        """The areas of whole cells' faces across an axis, at these positions along it."""
        if self.symmetry:
            return 2 * np.pi * positions if self.symmetry == "polar" else 4 * np.pi * positions**2
        return np.full(len(positions), self.cell_volume / self.axes[axis].spacing)

    def mass_rows(self, rows: slice) -> sparse.csr_array:
        weights = self.weights(rows)
        return sparse.diags_array(weights, offsets=rows.start or 0, shape=(len(weights), self.size)).tocsr()

    def links(self, end: End, rows: slice, dirichlet: Collection[End] = (), span: int = 1) -> Links:
        """Each node's link to the one `span` spacings nearer to that end.

        `dirichlet` lists the Neumann ends at which the field is held at zero.
        """
        (number, side), indices = end, list[Any](self._indices(rows))
        axis, index, move = self.axes[number], indices[number], (2 * side - 1) * span
        other, signs = axis.sources(index + move, sides_of(dirichlet, number))
        nodes, shares = np.arange(*rows.indices(self.size)), self._shares(indices)
        others = nodes + math.prod(self.shape[number + 1 :]) * (other - index)
        indices[number] = axis.folded(index + move / 2)[0]
        places = self.positions(indices) | {
            n: (own[nodes] + own[others]) / 2 for n, own in self.media.items()
        }
        conductances = self.areas(number, places[self.axis_names[number]]) / axis.spacing
        conductances *= shares * float(self.differences[span]) * ((others != nodes) | (signs < 1))
        return Links(places, conductances, others, signs)

    def faces(self, end: End, rows: slice) -> tuple[Indices, Array, dict[str, Array]]:
        """Which of these rows are the last towards an end, and the areas and places of their outer faces."""
        (number, side), axis = end, self.axes[end[0]]
        at = np.flatnonzero((every := self._indices(rows))[number] == side * (axis.points - 1))
        indices = list[Any](index[at] for index in every)
        shares = self._shares(indices) / axis.shares(indices[number])
        indices[number] = axis.folded(indices[number] + (0 if axis.on_ends[side] else side - 0.5))[0]
        places = self.positions(indices)
        places |= self.media_at(places)
        return at, shares * self.areas(number, places[self.axis_names[number]]), places

    def stiffness_rows(
        self, rows: slice, coefficient: Profile | None = None, dirichlet: Collection[End] = ()
    ) -> sparse.csr_array:
        """Rows of the matrix of the integral of coefficient × |grad u|².

        Links of one span make a Laplacian of second order. Their weighted sum is Richardson's extrapolation
        of those, so it is symmetric, and keeps its order where the coefficient varies smoothly.
        """
        nodes = np.arange(*rows.indices(self.size))
        columns, entries = [nodes], [np.zeros(len(nodes))]
        for span, number, side in product(self.differences, range(len(self.axes)), (0, 1)):
            links = self.links((number, side), rows, dirichlet, span)
            conductances = links.weighted(coefficient)
            entries[0] += conductances
            columns.append(links.others)
            entries.append(-links.signs * conductances)
        places = (np.tile(np.arange(len(nodes)), len(columns)), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(entries), places), shape=(len(nodes), self.size))

    def _eigenvalues(self, axis: Axis) -> Array:
        """The eigenvalues of minus the second difference, in the order of the axis's fast transform."""
        parts = self.differences.items()
        return sum(
            float(w) * (2 * np.sin(np.pi * span * axis.turns) / axis.spacing) ** 2 for span, w in parts
        )

    def solver(self, mass: float, stiffness: float, weights: float) -> Callable[[Array], Array]:
        """b ↦ (mass M + stiffness K + weights diag(m))⁻¹ b; zero on the null space of fast transforms."""
        if self.symmetry or any(len(set(axis.ends)) > 1 or any(axis.on_ends) for axis in self.axes):
            every = slice(None)
            matrix = (mass + weights) * self.mass_rows(every) + stiffness * self.stiffness_rows(every)
            return symmetric_factors(matrix).solve
        symbol = mass + weights + stiffness * sum(np.ix_(*map(self._eigenvalues, self.axes)))
        periodic, dirichlet, neumann = (
            [dimension for dimension, axis in enumerate(self.axes) if axis.boundary == boundary]
            for boundary in ("periodic", "dirichlet", "neumann")
        )
        if periodic:
            symbol = np.take(symbol, range(self.shape[periodic[-1]] // 2 + 1), axis=periodic[-1])
        inverse = np.divide(1 / self.cell_volume, symbol, out=np.zeros_like(symbol), where=symbol != 0)

        def solve(right_side: Array) -> Array:
            fft = scipy.fft
            field = fft.dctn(fft.dstn(right_side.reshape(self.shape), 1, axes=dirichlet), 2, axes=neumann)
            if periodic:
                sizes = [self.shape[dimension] for dimension in periodic]
                field = fft.irfftn(fft.rfftn(field, axes=periodic) * inverse, sizes, axes=periodic)
            else:
                field = field * inverse
            return fft.idstn(fft.idctn(field, 2, axes=neumann), 1, axes=dirichlet).ravel()

        return solve
