"""A discretised space, and its inner products."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from liftrom.arrays import Array, spans
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh

Space: TypeAlias = Grid | Mesh

ALL = slice(None)


@dataclass(frozen=True)
class InnerProduct:
    """u·v = (Cu)ᵀ(Cv), for CᵀC the mass matrix or diag(m). Fields run along the last axis.

    Under a mass matrix that is not diagonal, `rows` must be all rows.
    """

    space: Space
    form: Literal["mass", "weights"]

    def _coupled(self) -> Mesh | None:
        if self.form == "mass" and isinstance(self.space, Mesh) and not self.space.diagonal_mass:
            return self.space
        return None

    def _root(self, rows: slice) -> Array:
        if self.form == "mass" and isinstance(self.space, Mesh):
            return np.sqrt(self.space.mass.diagonal()[rows])
        return np.sqrt(self.space.weights(rows))

    def weighted(self, fields: Array, rows: slice) -> Array:
        """CᵀC × fields."""
        if mesh := self._coupled():
            return (mesh.mass @ fields.T).T
        return fields * self._root(rows) ** 2

    def to_euclidean(self, fields: Array, rows: slice) -> Array:
        """C × fields. It may overwrite them."""
        if mesh := self._coupled():
            return (mesh.mass_factors[0] @ fields.T).T
        fields *= self._root(rows)
        return fields

    def from_euclidean(self, fields: Array, rows: slice) -> Array:
        """C⁻¹ × fields."""
        if mesh := self._coupled():
            root, factors = mesh.mass_factors
            return factors.solve(root.T @ fields.T).T
        root = self._root(rows)
        return fields / np.where(root > 0, root, np.inf)  # Fixed nodes have no weight.


def node_chunk(space: Space) -> int:
    """Nodes in a stored chunk: at most 8192, and evenly shared out."""
    return -(-space.size // -(-space.size // 8192))


def row_blocks(space: Space, chunks: int = 1) -> tuple[slice, ...]:
    """Blocks of whole chunks. A mass matrix that is not diagonal couples all rows into one."""
    return spans(space.size, chunks * node_chunk(space) if space.diagonal_mass else space.size)
