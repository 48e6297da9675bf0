"""A body as cells of first or second order: boxes, changes of order, and the facets between the cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import numpy as np
from numpy.typing import NDArray

from liftrom.arrays import Array, Indices
from liftrom.errors import InputError


@dataclass(frozen=True)
class Shape:
    """The reference cell of a family. A string of digits names some of its corners."""

    corners: tuple[str, ...]
    """The coordinates of each corner, in the order of meshio and VTK."""
    facets: tuple[str, ...]
    """Each facet's corners, in turn around it."""
    middles: tuple[str, ...]
    """The further nodes of a second-order cell, each by the corners whose mean it is."""

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    def parents(self, count: int) -> list[list[int]]:
        """The corners whose mean each node is, in a cell of `count` nodes."""
        names = [*map(str, range(len(self.corners))), *self.middles]
        return [list(map(int, name)) for name in names[:count]]

    def nodes(self, count: int) -> Array:
        """The reference coordinates of a cell's nodes, (count, dimension)."""
        corners = np.array([list(map(float, corner)) for corner in self.corners])
        return np.array([corners[parents].mean(axis=0) for parents in self.parents(count)])


def _shape(corners: str, facets: str, middles: str) -> Shape:
    return Shape(*(tuple(text.split()) for text in (corners, facets, middles)))


SHAPES = {
    "line": _shape("0 1", "0 1", "01"),
    "triangle": _shape("00 10 01", "01 12 20", "01 12 20"),
    "quad": _shape("00 10 11 01", "01 12 23 30", "01 12 23 30 0123"),
    "tetra": _shape("000 100 010 001", "012 013 023 123", "01 12 02 03 13 23"),
    "hexahedron": _shape(
        "000 100 110 010 001 101 111 011",
        "0374 1265 0154 3267 0123 4567",
        "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
    ),
}
KINDS = (*SHAPES, "line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27")
"""The kinds of cell that liftrom assembles on, by meshio's names."""


def family(kind: str) -> str:
    """The name of the first-order kind with the same corners."""
    return kind.rstrip("0123456789")


def corner_keys(corners: Indices, width: int = 4) -> Indices:
    """Rows that are equal wherever they name the same corners, in any order."""
    return np.sort(np.pad(corners, [(0, 0), (width - corners.shape[1], 0)], constant_values=-1), axis=1)


@dataclass(frozen=True)
class Facets:
    """The facets of all cells: by kind, then by their number in a cell, then by cell.

    One between two cells is listed twice.
    """

    corners: Indices
    """(facets, 4), as `corner_keys` gives them."""
    numbers: Indices
    """The two listings of one facet share a number."""

    @property
    def outer(self) -> NDArray[np.bool_]:
        return np.bincount(self.numbers)[self.numbers] == 1


@dataclass(frozen=True, eq=False)
class Body:
    points: Array
    """(nodes, dimension)"""
    cells: Mapping[str, Indices]
    """The nodes of each cell, (cells, nodes), by meshio's name of their kind."""

    @property
    def sides(self) -> list[tuple[str, list[int], slice]]:
        """For each facet of each kind of cell: the kind, its corners, and its span among `facets`."""
        sides, start = [], 0
        for kind, cells in self.cells.items():
            for facet in SHAPES[family(kind)].facets:
                sides.append((kind, list(map(int, facet)), slice(start, start := start + len(cells))))
        return sides

    @cached_property
    def facets(self) -> Facets:
        corners = np.vstack([corner_keys(self.cells[kind][:, own]) for kind, own, _ in self.sides])
        return Facets(corners, np.unique(corners, axis=0, return_inverse=True)[1].ravel())

    def nodes_on(self, facets: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which nodes lie on the chosen facets."""
        found = np.zeros(len(self.points), bool)
        for kind, corners, span in self.sides:
            parents = SHAPES[family(kind)].parents(self.cells[kind].shape[1])
            own = [node for node, among in enumerate(parents) if set(among) <= set(corners)]
            found[self.cells[kind][facets[span]][:, own]] = True
        return found

    def spanned_by(self, corners: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which nodes are among the chosen ones, or lie between chosen corners alone."""
        found = corners.copy()
        for kind, cells in self.cells.items():
            for node, parents in enumerate(SHAPES[family(kind)].parents(cells.shape[1])):
                found[cells[corners[cells[:, parents]].all(axis=1), node]] = True
        return found

    def renumbered(self, order: Indices) -> tuple["Body", Indices]:
        """The body with only these nodes, in this order; and each old node's new number, or -1."""
        numbers = np.full(len(self.points), -1)
        numbers[order] = np.arange(len(order))
        return Body(self.points[order], {kind: numbers[own] for kind, own in self.cells.items()}), numbers


def _second_order(body: Body) -> Body:
    """The body with a node between the corners of each edge, face and cell that needs one."""
    keys = {
        kind: [corner_keys(cells[:, list(map(int, middle))], 8) for middle in SHAPES[kind].middles]
        for kind, cells in body.cells.items()
    }
    parents, numbers = np.unique(np.vstack([*chain(*keys.values())]), axis=0, return_inverse=True)
    used = (parents >= 0)[..., None]
    middles = (body.points[parents] * used).sum(axis=1) / used.sum(axis=1)
    ends = np.cumsum([len(own) * len(own[0]) for own in keys.values()])
    cells = {}
    for (kind, corners), own in zip(body.cells.items(), np.split(numbers.ravel(), ends), strict=False):
        nodes = np.hstack([corners, len(body.points) + own.reshape(-1, len(corners)).T])
        cells[f"{kind}{nodes.shape[1]}"] = nodes
    return Body(np.vstack([body.points, middles]), cells)


def of_order(body: Body, order: int | None) -> tuple[Body, Indices]:
    """The body in cells of this order, or of their own; and each old node's new number, or -1.

    The nodes keep their order. Those that no cell uses are dropped, and new ones come last.
    """
    if unknown := [kind for kind in body.cells if kind not in KINDS]:
        raise InputError(
            f"it has {unknown[0]} cells, which liftrom cannot assemble on. Mesh it with lines, triangles, "
            "quadrilaterals, tetrahedra or bricks, of the first or second order."
        )
    families = {family(kind) for kind in body.cells}
    orders = {1 if kind in SHAPES else 2 for kind in body.cells}
    if len(orders) > 1 or len(families) < len(body.cells) or {"tetra", "hexahedron"} <= families:
        kinds = " and ".join(body.cells)
        raise InputError(f"its {kinds} cells do not fit together at their facets. Use one kind.")
    if order == 1:
        corners = {name: len(shape.corners) for name, shape in SHAPES.items()}
        body = Body(body.points, {family(k): own[:, : corners[family(k)]] for k, own in body.cells.items()})
    body, numbers = body.renumbered(np.unique(np.concatenate([own.ravel() for own in body.cells.values()])))
    return _second_order(body) if order == 2 and orders == {1} else body, numbers


def box(bounds: Sequence[tuple[float, float]], counts: Sequence[int], order: int) -> Body:
    """Equal lines, quadrilaterals or bricks, whose nodes are numbered in C order like a grid's."""
    kind = ("line", "quad", "hexahedron")[len(counts) - 1]
    shape = SHAPES[kind]
    nodes = len(shape.corners) + (order - 1) * len(shape.middles)
    axes = [np.linspace(*ends, order * count + 1) for ends, count in zip(bounds, counts, strict=True)]
    origins = np.array(list(product(*map(range, counts))))
    indices = np.rint(order * (origins[:, None] + shape.nodes(nodes))).astype(np.int64)
    cells = np.ravel_multi_index(tuple(np.moveaxis(indices, 2, 0)), [len(axis) for axis in axes])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return Body(points, {kind if order == 1 else f"{kind}{nodes}": cells})
