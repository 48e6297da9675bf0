"""A box of evenly spaced nodes, with the second-order difference Laplacian."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft, sparse

from liftrom.arrays import Array, Indices


@dataclass(frozen=True)
class Axis:
    """A periodic axis leaves out `high`, a Dirichlet axis both ends. A Neumann axis is cell-centred."""

    low: float
    high: float
    points: int
    boundary: str

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.points + (self.boundary == "dirichlet"))

    @property
    def nodes(self) -> Array:
        return self.positions(np.arange(self.points))

    def positions(self, indices: Indices) -> Array:
        offset = {"periodic": 0.0, "dirichlet": 1.0, "neumann": 0.5}[self.boundary]
        return self.low + self.spacing * (indices + offset)

    @property
    def ghosts(self) -> tuple[int, int]:
        """The nodes whose values stand before the first and after the last; -1 where that is zero."""
        last = self.points - 1
        return {"periodic": (last, 0), "dirichlet": (-1, -1), "neumann": (0, last)}[self.boundary]

    @property
    def neighbours(self) -> Indices:
        """Each node's left and right neighbour, (2, points), as in `ghosts`."""
        line = np.concatenate([self.ghosts[:1], np.arange(self.points), self.ghosts[1:]])
        return np.stack([line[:-2], line[2:]])

    @property
    def eigenvalues(self) -> Array:
        """Of minus the second difference, in the order of the axis's fast transform."""
        k, n = np.arange(self.points), self.points
        turns = {"periodic": k / n, "dirichlet": (k + 1) / (2 * n + 2), "neumann": k / (2 * n)}
        return (2 * np.sin(np.pi * turns[self.boundary]) / self.spacing) ** 2


@dataclass(frozen=True)
class Grid:
    """Nodes are numbered in C order. M is the cell volume times I, and K = -M × Laplacian."""

    axes: tuple[Axis, ...]
    diagonal_mass: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        return math.prod(axis.spacing for axis in self.axes)

    def coordinates(self, rows: slice) -> dict[str, Array]:
        indices = np.unravel_index(np.arange(*rows.indices(self.size)), self.shape)
        return {name: axis.positions(i) for name, axis, i in zip("xyz", self.axes, indices, strict=False)}

    def weights(self, rows: slice) -> Array:
        return np.full(len(range(self.size)[rows]), self.cell_volume)

    def mass_rows(self, rows: slice) -> sparse.csr_array:
        weights = self.weights(rows)
        return sparse.diags_array(weights, offsets=rows.start or 0, shape=(len(weights), self.size)).tocsr()

    def stiffness_rows(self, rows: slice) -> sparse.csr_array:
        nodes = np.arange(*rows.indices(self.size))
        stiffness = self.mass_rows(rows) * sum(2 / axis.spacing**2 for axis in self.axes)
        for dimension, index in enumerate(np.unravel_index(nodes, self.shape)):
            axis, stride = self.axes[dimension], math.prod(self.shape[dimension + 1 :])
            for neighbour in axis.neighbours[:, index]:
                inside = np.flatnonzero(neighbour >= 0)
                columns = (nodes + stride * (neighbour - index))[inside]
                entries = np.full(len(inside), self.cell_volume / axis.spacing**2)
                stiffness -= sparse.csr_array((entries, (inside, columns)), shape=stiffness.shape)
        return stiffness

    def solver(self, mass: float, stiffness: float, weights: float) -> Callable[[Array], Array]:
        """b ↦ (mass M + stiffness K + weights diag(m))⁻¹ b by fast transforms; zero on the null space."""
        symbol = mass + weights + stiffness * sum(np.ix_(*(axis.eigenvalues for axis in self.axes)))
        periodic, dirichlet, neumann = (
            [dimension for dimension, axis in enumerate(self.axes) if axis.boundary == boundary]
            for boundary in ("periodic", "dirichlet", "neumann")
        )
        if periodic:
            symbol = np.take(symbol, range(self.shape[periodic[-1]] // 2 + 1), axis=periodic[-1])
        inverse = np.divide(1 / self.cell_volume, symbol, out=np.zeros_like(symbol), where=symbol != 0)

        def solve(right_side: Array) -> Array:
            field = fft.dctn(fft.dstn(right_side.reshape(self.shape), 1, axes=dirichlet), 2, axes=neumann)
            if periodic:
                sizes = [self.shape[dimension] for dimension in periodic]
                field = fft.irfftn(fft.rfftn(field, axes=periodic) * inverse, sizes, axes=periodic)
            else:
                field = field * inverse
            return fft.idstn(fft.idctn(field, 2, axes=neumann), 1, axes=dirichlet).ravel()

        return solve
