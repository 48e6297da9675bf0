"""A discretised space, its sites and its inner products."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices, spans
from liftrom.spaces.corners import SLOTS, corner_places, corners
from liftrom.spaces.edges import AT_ENDS, edges
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import CORNERS, EDGES, NODES, VALUE, Sites

Space: TypeAlias = Grid | Mesh

ALL = slice(None)


def places_of(space: Space, sites: str = NODES) -> tuple[str, ...]:
    """The symbols that vary in space, which `space.coordinates` or a set of sites gives values for."""
    if not isinstance(space, Grid):
        return (*space.axis_names, *space.media) if sites == NODES else tuple(space.site_sets[sites].places)
    further = {NODES: (), EDGES: AT_ENDS, CORNERS: corner_places(len(space.axes))}[sites]
    return (*space.axis_names, *space.media, *further)


def _on_grid(grid: Grid, name: str, nodes: Indices, operators: Iterable[str]) -> Sites:
    return edges(grid, nodes) if name == EDGES else corners(grid, nodes, operators)


def sites_of(space: Space, name: str, rows: slice, operators: Collection[str]) -> Sites:
    """The sites of one set that belong to these rows of the unknowns, with at least these operators.

    Each site belongs to one row. A mesh holds its sets whole, and shares them out evenly among the rows.
    """
    start, stop, _ = rows.indices(space.size)
    if name == NODES:
        identity = sparse.eye_array(stop - start, space.size, k=start, format="csr")
        return Sites(np.arange(start, stop), space.weights(rows), space.coordinates(rows), {VALUE: identity})
    if isinstance(space, Grid):
        return _on_grid(space, name, np.arange(start, stop), operators)
    whole = space.site_sets[name]
    whole = replace(whole, operators={operator: whole.operators[operator] for operator in operators})
    return whole[slice(*(-(-row * len(whole.weights) // space.size) for row in (start, stop)))]


def sites_reading(space: Space, name: str, rows: slice, operators: Collection[str]) -> Sites:
    """Sites of one set, among which are all whose operators read any of these rows."""
    if not isinstance(space, Grid):
        return space.site_sets[name]
    (start, stop, _), slab = rows.indices(space.size), space.size // space.shape[0]
    slabs = np.unique(np.arange(start // slab - 1, (stop - 1) // slab + 2) % space.shape[0])
    return _on_grid(space, name, (slabs[:, None] * slab + np.arange(slab)).ravel(), operators)


def owners_of(space: Space, name: str, numbers: Indices) -> Indices:
    """The row that each of these sites belongs to."""
    if name == NODES or isinstance(space, Grid):
        return np.maximum(numbers, 0) // (SLOTS ** len(space.shape) if name == CORNERS else 1)
    return numbers * space.size // len(space.site_sets[name].weights)


@dataclass(frozen=True)
class InnerProduct:
    """u·v = (Cu)ᵀ(Cv), for CᵀC the mass matrix or diag(m). Fields run along the last axis.

    Under a mass matrix that is not diagonal, `rows` must be all rows. The fixed unknowns of an assembled mesh
    do not count, since the equation states their values. So every mode is zero there.
    """

    space: Space
    form: Literal["mass", "weights"]

    def _coupled(self) -> Mesh | None:
        if self.form == "mass" and isinstance(self.space, Mesh) and not self.space.diagonal_mass:
            return self.space
        return None

    def _counted(self, fields: Array, rows: slice) -> Array:
        stated = isinstance(self.space, Mesh) and self.space.assembled and len(self.space.fixed)
        return fields * (self.space.weights(rows) > 0) if stated else fields

    def _root(self, rows: slice) -> Array:
        if self.form == "mass" and isinstance(self.space, Mesh):
            return np.sqrt(self.space.mass.diagonal()[rows])
        return np.sqrt(self.space.weights(rows))

    def weighted(self, fields: Array, rows: slice) -> Array:
        """Returns CᵀC × fields."""
        fields = self._counted(fields, rows)
        if mesh := self._coupled():
            return (mesh.mass @ fields.T).T
        return fields * self._root(rows) ** 2

    def to_euclidean(self, fields: Array, rows: slice) -> Array:
        """Returns C × fields. It may overwrite them."""
        fields = self._counted(fields, rows)
        if mesh := self._coupled():
            return (mesh.mass_factors[0] @ fields.T).T
        fields *= self._root(rows)
        return fields

    def from_euclidean(self, fields: Array, rows: slice) -> Array:
        """Returns C⁻¹ × fields."""
        if mesh := self._coupled():
            root, factors = mesh.mass_factors
            return self._counted(factors.solve(root.T @ fields.T).T, rows)
        root = self._root(rows)
        return self._counted(fields, rows) / np.where(root > 0, root, np.inf)  # Fixed nodes have no weight.


def most_modes(space: Space) -> int:
    """The most modes that a basis can have."""
    return space.size - len(space.fixed) if isinstance(space, Mesh) and space.assembled else space.size


def node_chunk(space: Space) -> int:
    """The number of nodes in a stored chunk: at most 8192, and evenly shared out."""
    return -(-space.size // -(-space.size // 8192))


def row_blocks(space: Space, chunks: int = 1) -> tuple[slice, ...]:
    """The rows, in blocks of whole chunks. A mass matrix that is not diagonal couples all rows into one."""
    return spans(space.size, chunks * node_chunk(space) if space.diagonal_mass else space.size)
