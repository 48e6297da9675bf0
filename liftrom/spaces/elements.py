"""Isoparametric elements on a body: quadrature on its cells and facets, and interpolation at any point.

scikit-fem supplies the shape functions and the quadrature rules. Its meshes are not used, since they
would renumber the nodes of a user's file, and cannot mix triangles with quadrilaterals.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from liftrom.arrays import Array, Indices, describe_point, spans
from liftrom.errors import InputError
from liftrom.spaces.cells import SHAPES, Body, family
from liftrom.spaces.sites import VALUE

_ELEMENTS = {
    "line": "LineP1",
    "line3": "LineP2",
    "triangle": "TriP1",
    "triangle6": "TriP2",
    "quad": "Quad1",
    "quad8": "QuadS2",
    "quad9": "Quad2",
    "tetra": "TetP1",
    "tetra10": "TetP2",
    "hexahedron": "Hex1",
    "hexahedron20": "HexS2",
    "hexahedron27": "Hex2",
}
_CELLS_AT_ONCE, _CANDIDATES = 2048, 24
_OUTSIDE = 0.15
"""The share of a cell by which a point may lie outside it, as on an arc that straight facets cut short."""


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Points with weights, and the sparse matrices that read a field there."""

    weights: Array
    positions: Array
    """(points, dimension)"""
    operators: Mapping[str, sparse.csr_array]
    """(points, nodes). Elements give VALUE, and the slope along each axis under that axis's name."""

    @staticmethod
    def joined(parts: Sequence["Quadrature"]) -> "Quadrature":
        return Quadrature(
            np.concatenate([part.weights for part in parts]),
            np.vstack([part.positions for part in parts]),
            {
                name: sparse.vstack([part.operators[name] for part in parts], format="csr")
                for name in parts[0].operators
            },
        )


@cache
def _element(kind: str) -> tuple[Any, list[int]]:
    """scikit-fem's element, and the number of its shape function for each node in meshio's order."""
    import skfem.element

    element = getattr(skfem.element, f"Element{_ELEMENTS[kind]}")()
    nodes = SHAPES[family(kind)].nodes(len(element.doflocs)).T
    return element, np.argmax([element.lbasis(nodes, i)[0] for i in range(nodes.shape[1])], axis=0).tolist()


def _shape_functions(kind: str, places: Array) -> tuple[Array, Array]:
    """The values, (places, nodes), and the slopes, (places, nodes, d), at reference places (places, d)."""
    element, order = _element(kind)
    values, slopes = zip(*(element.lbasis(places.T, i) for i in order), strict=True)
    return np.transpose(values), np.transpose(slopes, (2, 0, 1))


@cache
def _rule(kind: str, on_facet: bool) -> tuple[Array, Array]:
    """The smallest rule that makes the mass matrix exact and has positive weights, as cubature needs."""
    from skfem.quadrature import get_quadrature

    domain = _element(kind)[0].refdom
    rules = (
        get_quadrature(domain.brefdom if on_facet else domain, n) for n in count(4 - 2 * (kind in SHAPES))
    )
    return next((places.T, weights) for places, weights in rules if (weights > 0).all())


def _jacobians(points: Array, slopes: Array) -> Array:
    """dx/dξ, (cells, places, d, d), from the cells' nodes (cells, nodes, d)."""
    return (points - points[:, :1]).swapaxes(1, 2)[:, None] @ slopes


def _quadrature(
    body: Body, kind: str, cells: Indices, places: Array, weights: Array, tangents: Array
) -> Quadrature:
    """At the same reference places in each cell, on the part of it that `tangents`, (d, k), span."""
    (values, slopes), points = _shape_functions(kind, places), body.points[cells]
    jacobians = _jacobians(points, slopes)
    slopes, spanned = slopes @ np.linalg.inv(jacobians), jacobians @ tangents
    columns = np.broadcast_to(cells[:, None], slopes.shape[:3]).astype(np.int32).ravel()
    starts = np.arange(0, len(columns) + 1, cells.shape[1], dtype=np.int32)
    entries = {VALUE: values} | dict(zip("xyz", np.moveaxis(slopes, 3, 0), strict=False))
    return Quadrature(
        (weights * np.sqrt(np.linalg.det(spanned.swapaxes(2, 3) @ spanned))).ravel(),
        (values @ points).reshape(-1, points.shape[2]),
        {
            name: sparse.csr_array(
                (np.broadcast_to(own, slopes.shape[:3]).ravel(), columns, starts),
                shape=(len(starts) - 1, len(body.points)),
            ).sorted_indices()
            for name, own in entries.items()
        },
    )


def cell_quadrature(body: Body) -> Quadrature:
    """The quadrature points of all cells, cell by cell."""
    return Quadrature.joined(
        [
            _quadrature(body, kind, cells[some], *_rule(kind, False), np.eye(body.points.shape[1]))
            for kind, cells in body.cells.items()
            for some in spans(len(cells), _CELLS_AT_ONCE)
        ]
    )


def facet_quadrature(body: Body, facets: NDArray[np.bool_]) -> Quadrature:
    """The quadrature points of the chosen facets, with the operator VALUE alone."""
    parts = []
    for kind, corners, span in body.sides:
        if facets[span].any():
            origin, *others = SHAPES[family(kind)].nodes(8)[corners]
            tangents = np.reshape([*others[:1], *others[1:][-1:]], (-1, len(origin))) - origin
            places, weights = _rule(kind, True)
            cells = body.cells[kind][facets[span]]
            parts.append(_quadrature(body, kind, cells, origin + places @ tangents, weights, tangents.T))
    whole = Quadrature.joined(parts)
    values = whole.operators[VALUE]
    values.data[abs(values.data) < 1e-13] = 0  # Those of the nodes off the facet.
    values.eliminate_zeros()
    return Quadrature(whole.weights, whole.positions, {VALUE: values})


def describe_place(position: Iterable[float]) -> str:
    return describe_point({axis: float(f"{x:.4g}") for axis, x in zip("xyz", position, strict=False)})


def check_cells(body: Body) -> None:
    """Refuse cells that are flat, twisted, or folded over a neighbour.

    A cell that only lists its corners the other way round is sound, and many programs write such cells.
    """

    def refuse(cause: str, kind: str, bad: NDArray[np.bool_]) -> None:
        if bad.any():
            place = describe_place(body.points[body.cells[kind][bad.argmax()]].mean(axis=0))
            raise InputError(
                f"{kind} cell {bad.argmax() + 1}, counting from 1, near {place}, {cause}. "
                "Mend the mesh there, or make it again."
            )

    for kind, cells in body.cells.items():
        slopes = _shape_functions(kind, _rule(kind, False)[0])[1]
        for_cells = (
            _jacobians(body.points[cells[some]], slopes) for some in spans(len(cells), _CELLS_AT_ONCE)
        )
        with np.errstate(invalid="ignore"):
            shares = np.vstack(
                [np.linalg.det(j / np.linalg.norm(j, axis=2, keepdims=True)) for j in for_cells]
            )
        sound = (shares > 1e-10).all(axis=1) | (shares < -1e-10).all(axis=1)
        refuse("is inverted or flat: its volume is zero or changes sign", kind, np.asarray(~sound))
    normals = []
    for kind, corners, _ in body.sides:
        nodes = SHAPES[family(kind)].nodes(8)
        middle = nodes[corners].mean(axis=0, keepdims=True)
        outward = np.linalg.svd(nodes[corners] - middle)[2][-1]
        outward *= np.sign((middle - nodes.mean(axis=0)) @ outward)
        jacobians = _jacobians(body.points[body.cells[kind]], _shape_functions(kind, middle)[1])[:, 0]
        normals.append(outward @ np.linalg.pinv(jacobians))
    units, numbers = np.vstack(normals), body.facets.numbers
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    sums = np.column_stack([np.bincount(numbers, unit) for unit in units.T])
    # The outward normals of a facet's two cells cancel, unless both cells lie on one side of it.
    folded = ~body.facets.outer & (np.linalg.norm(sums, axis=1)[numbers] > 0.9)
    for kind, _, span in body.sides:
        refuse("or its neighbour is inverted: the two overlap", kind, folded[span])


def _reference_places(kind: str, points: Array, position: Array) -> tuple[Array, Array]:
    """Where each cell's map reaches the position, by Newton's method; and how far outside that lies."""
    shape = SHAPES[family(kind)]
    places = np.tile(shape.nodes(len(shape.corners)).mean(axis=0), (len(points), 1))
    for _ in range(12):
        values, slopes = _shape_functions(kind, places)
        misses = position - (values[:, None] @ points)[:, 0]
        moves = (np.linalg.pinv(points.swapaxes(1, 2) @ slopes) @ misses[..., None])[..., 0]
        places = np.clip(places + moves, -1, 2)
        if abs(moves).max() < 1e-13:
            break
    upper = places.sum(axis=1) if len(shape.corners) == shape.dimension + 1 else places.max(axis=1)
    return places, np.max([-places.min(axis=1), upper - 1, abs(moves).max(axis=1)], axis=0)


def interpolation_at(body: Body, positions: Array) -> Quadrature:
    """The operators that read a field at these positions, (points, d), each in the cell that holds it."""
    boxes = {kind: (body.points[c].min(axis=1), body.points[c].max(axis=1)) for kind, c in body.cells.items()}
    parts = []
    for position in positions:
        found = []
        for kind, (low, high) in boxes.items():
            distances = (abs(position - (low + high) / 2) / (high - low)).max(axis=1)
            near = np.argsort(distances)[: max(_CANDIDATES, int((distances < 0.6).sum()))]
            places, outside = _reference_places(kind, body.points[body.cells[kind][near]], position)
            best = outside.argmin()
            found.append((outside[best], kind, body.cells[kind][near[best]], places[best]))
        outside, kind, cell, place = min(found, key=lambda entry: entry[0])
        if not outside <= _OUTSIDE:
            raise InputError(
                f"{describe_place(position)} lies in no cell of the mesh. Give a position inside."
            )
        parts.append(_quadrature(body, kind, cell[None], place[None], np.ones(1), np.zeros((len(place), 0))))
    return Quadrature.joined(parts)
