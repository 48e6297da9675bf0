"""A box of evenly spaced nodes, with the second-order difference Laplacian."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.spaces.mesh import symmetric_factors

End = tuple[int, int]
"""An axis by its number, and 0 for its low end or 1 for its high one."""
Profile = Callable[[dict[str, Array]], Array]
"""A coefficient, from positions to values."""


@dataclass(frozen=True)
class Axis:
    """A periodic axis leaves out `high`. A Dirichlet end is a spacing past its node, a Neumann end half."""

    low: float
    high: float
    points: int
    boundary: str
    """periodic, dirichlet or neumann; or unlike ends, as in neumann-dirichlet."""

    @property
    def ends(self) -> tuple[str, str]:
        kinds = self.boundary.split("-")
        return kinds[0], kinds[-1]

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.points + self.ends.count("dirichlet") / 2)

    @property
    def nodes(self) -> Array:
        return self.positions(np.arange(self.points))

    def positions(self, indices: Indices | Array) -> Array:
        offset = {"periodic": 0.0, "dirichlet": 1.0, "neumann": 0.5}[self.ends[0]]
        return self.low + self.spacing * (indices + offset)

    @property
    def ghosts(self) -> tuple[int, int]:
        """The nodes whose values stand before the first and after the last; -1 where that is zero."""
        last = self.points - 1
        ghosts = {"periodic": (last, 0), "dirichlet": (-1, -1), "neumann": (0, last)}
        return ghosts[self.ends[0]][0], ghosts[self.ends[1]][1]

    @property
    def eigenvalues(self) -> Array:
        """Of minus the second difference, in the order of the axis's fast transform."""
        k, n = np.arange(self.points), self.points
        turns = {"periodic": k / n, "dirichlet": (k + 1) / (2 * n + 2), "neumann": k / (2 * n)}
        return (2 * np.sin(np.pi * turns[self.boundary]) / self.spacing) ** 2


@dataclass(frozen=True)
class Grid:
    """Finite volumes, with nodes numbered in C order. M holds the volumes, and K = -M × Laplacian."""

    axes: tuple[Axis, ...]
    symmetry: str | None = None
    """polar or spherical: the one axis is then the radius r, and the cells are shells."""
    diagonal_mass: ClassVar[bool] = True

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
        """Without a symmetry."""
        return math.prod(axis.spacing for axis in self.axes)

    def _indices(self, rows: slice) -> tuple[Indices, ...]:
        return np.unravel_index(np.arange(*rows.indices(self.size)), self.shape)

    def _positions(self, indices: Sequence[Indices | Array]) -> dict[str, Array]:
        return {n: axis.positions(i) for n, axis, i in zip(self.axis_names, self.axes, indices, strict=True)}

    def coordinates(self, rows: slice) -> dict[str, Array]:
        return self._positions(self._indices(rows))

    def weights(self, rows: slice) -> Array:
        if not self.symmetry:
            return np.full(len(range(self.size)[rows]), self.cell_volume)
        r, h = self.coordinates(rows)["r"], self.axes[0].spacing
        return h * (self.areas(0, r) + (np.pi * h**2 / 3 if self.symmetry == "spherical" else 0))

    def areas(self, axis: int, positions: Array) -> Array:
        """Of the faces across an axis, at these positions along it."""
        if self.symmetry:
            return 2 * np.pi * positions if self.symmetry == "polar" else 4 * np.pi * positions**2
        return np.full(len(positions), self.cell_volume / self.axes[axis].spacing)

    def mass_rows(self, rows: slice) -> sparse.csr_array:
        weights = self.weights(rows)
        return sparse.diags_array(weights, offsets=rows.start or 0, shape=(len(weights), self.size)).tocsr()

    def faces(self, end: End, rows: slice, dirichlet: bool = False) -> "Faces":
        """Each node's face towards that end. With `dirichlet`, a Neumann end acts as a Dirichlet one."""
        (number, side), indices = end, list[Any](self._indices(rows))
        axis, index = self.axes[number], indices[number]
        outer = index == side * (axis.points - 1)
        neighbour = np.where(outer, axis.ghosts[side], index + 2 * side - 1)
        indices[number], length = index + side - 0.5, np.full(len(index), axis.spacing)
        if axis.boundary == "periodic":  # The face before the first node is the one after the last.
            indices[number] %= axis.points
        elif dirichlet and axis.ends[side] == "neumann":
            neighbour[outer], length[outer] = -1, axis.spacing / 2
        positions = self._positions(indices)
        nodes, stride = np.arange(*rows.indices(self.size)), math.prod(self.shape[number + 1 :])
        beyond = np.where(neighbour < 0, -1, nodes + stride * (neighbour - index))
        return Faces(positions, self.areas(number, positions[self.axis_names[number]]), length, beyond, outer)

    def stiffness_rows(
        self, rows: slice, coefficient: Profile | None = None, dirichlet: Collection[End] = ()
    ) -> sparse.csr_array:
        """Of the integral of coefficient × |grad u|², with the coefficient taken at the faces."""
        nodes = np.arange(*rows.indices(self.size))
        columns, entries = [nodes], [np.zeros(len(nodes))]
        for end in product(range(len(self.axes)), (0, 1)):
            faces = self.faces(end, rows, end in dirichlet)
            conductance = faces.areas / faces.lengths * (coefficient(faces.positions) if coefficient else 1)
            conductance[faces.beyond == nodes] = 0
            entries[0] += conductance
            columns.append(np.where(faces.beyond < 0, nodes, faces.beyond))
            entries.append(np.where(faces.beyond < 0, 0, -conductance))
        places = (np.tile(np.arange(len(nodes)), len(columns)), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(entries), places), shape=(len(nodes), self.size))

    def solver(self, mass: float, stiffness: float, weights: float) -> Callable[[Array], Array]:
        """b ↦ (mass M + stiffness K + weights diag(m))⁻¹ b; zero on the null space of fast transforms."""
        if self.symmetry or any(len(set(axis.ends)) > 1 for axis in self.axes):
            every = slice(None)
            matrix = (mass + weights) * self.mass_rows(every) + stiffness * self.stiffness_rows(every)
            return symmetric_factors(matrix).solve
        symbol = mass + weights + stiffness * sum(np.ix_(*(axis.eigenvalues for axis in self.axes)))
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


@dataclass(frozen=True)
class Faces:
    """One face of each node's cell."""

    positions: dict[str, Array]
    areas: Array
    lengths: Array
    """From the node to the one beyond the face, or to a Dirichlet end."""
    beyond: Indices
    """That node: -1 for a Dirichlet end, and the node itself at a Neumann end."""
    outer: NDArray[np.bool_]
    """Whether the node is the last towards that end."""
