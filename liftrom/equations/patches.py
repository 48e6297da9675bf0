"""The sites over which outputs are integrated or searched for extremes, a patch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array, Indices, spans
from liftrom.equations.mesh_sampling import places_at, reading, throughout
from liftrom.equations.outputs import Output
from liftrom.equations.sampling import interpolations
from liftrom.equations.statement import Equation
from liftrom.spaces.assembly import COMPONENTS
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

_PATCH_NODES = 2**15


@dataclass(frozen=True)
class Patch:
    """A box of sites, and the box of nodes that they read."""

    outputs: Mapping[int, Output]
    """The outputs that are taken over it, by their rows."""
    nodes: Sequence[Indices]
    """The nodes along each axis."""
    positions: Mapping[str, Array]
    weights: Sequence[Array]
    inside: Sequence[Any]
    """Along each axis, which sites are not at an end."""
    readings: Mapping[str, tuple[str, Any]]
    """Each symbol's field, and how to take it: along each axis of a grid in turn, or by a mesh's matrix."""

    def flat_nodes(self, space: Space) -> Indices:
        """The numbers of the nodes that the patch reads, in rising order."""
        shape = space.shape if isinstance(space, Grid) else (space.size,)
        return np.ravel_multi_index(np.ix_(*self.nodes), shape).ravel()

    @property
    def off_the_ends(self) -> Any:
        """Which sites are at no end. An expression such as q/r has a value at those, but none at an end."""
        return reduce(np.logical_and, np.ix_(*map(np.int8, self.inside))).astype(bool)


def symbols_of(equation: Equation, outputs: Sequence[Output]) -> dict[str, tuple[str, Any]]:
    """The symbols that these outputs read, each with its field and, for a slope, its axis."""
    used = names_in(*(output.expression for output in outputs))
    slopes = {name: slope for output in outputs for name, slope in output.slopes.items()}
    return {**{name: (name, None) for name in equation.fields if name in used}, **slopes}


def _box(equation: Equation, grid: Grid, outputs: Mapping[int, Output], sites: Sequence[Any]) -> Patch:
    """A patch of a grid. For each axis, `sites` has places in spacings from the first node, and weights."""
    (places, weights), symbols = zip(*sites, strict=True), symbols_of(equation, list(outputs.values()))
    lines = {
        name: dict(interpolations(equation, grid, field, along, places))
        for name, (field, along) in symbols.items()
    }
    nodes = [
        np.unique(np.concatenate([own[axis].nodes.ravel() for own in lines.values()] or [np.zeros(1, int)]))
        for axis in range(len(places))
    ]
    readings = {
        name: (
            field,
            {
                a: replace(line, nodes=np.searchsorted(nodes[a], line.nodes))
                for a, line in lines[name].items()
            },
        )
        for name, (field, _) in symbols.items()
    }
    positions = np.ix_(*(axis.positions(at) for axis, at in zip(grid.axes, places, strict=True)))
    inside = [(at >= 0) & (at <= axis.points - 1) for axis, at in zip(grid.axes, places, strict=True)]
    where = dict(zip(grid.axis_names, positions, strict=True))
    return Patch(outputs, nodes, where | grid.media_at(where), weights, inside, readings)


def _quadrature(grid: Grid, number: int) -> tuple[Array, Array]:
    """The nodes and the ends along an axis, and their weights: cells, and half cells to fill the gaps."""
    axis = grid.axes[number]
    ends = np.array([-axis.gaps[0], axis.points - 1 + axis.gaps[1]])
    halves = np.array([0 if kind == "neumann" else axis.spacing / 2 for kind in axis.ends])
    cells = grid.weights(ALL) if grid.symmetry else axis.spacing * axis.shares(np.arange(axis.points))
    halves = halves * grid.areas(0, axis.positions(ends)) if grid.symmetry else halves
    places, weights = np.r_[ends[0], : axis.points, ends[1]], np.r_[halves[0], cells, halves[1]]
    if axis.boundary == "periodic":  # Its first node is the low end.
        return places[1:], np.r_[halves[0], weights[2:]]
    return places, weights


def _on_grid(equation: Equation, grid: Grid, outputs: Mapping[int, Output]) -> Iterator[Patch]:
    (places, weights), *rest = (_quadrature(grid, number) for number in range(len(grid.axes)))
    for some in spans(len(places), max(4, _PATCH_NODES * grid.shape[0] // grid.size)):
        yield _box(equation, grid, outputs, [(places[some], weights[some]), *rest])


def _on_mesh(equation: Equation, mesh: Mesh, outputs: Mapping[int, Output]) -> Iterator[Patch]:
    """Integrals and slopes are taken on the quadrature points of cells, and all else on the nodes."""
    groups = dict[bool, dict[int, Output]]()
    for row, output in outputs.items():
        sloped = any(along not in COMPONENTS for _, along in output.slopes.values())
        groups.setdefault(mesh.assembled and (output.kind == "integral" or sloped), {})[row] = output
    for in_cells, own in groups.items():
        points, symbols = throughout(mesh, in_cells), symbols_of(equation, list(own.values()))
        places = places_at(mesh, points)
        matrices = {name: reading(mesh, points, along) for name, (_, along) in symbols.items()}
        for some in spans(len(points.weights), _PATCH_NODES):
            weights, taken = points.weights[some], {name: matrix[some] for name, matrix in matrices.items()}
            nodes = np.unique(np.concatenate([m.indices for m in taken.values()] or [np.zeros(1, int)]))
            readings = {name: (symbols[name][0], matrix[:, nodes]) for name, matrix in taken.items()}
            at = {name: values[some] for name, values in places.items()}
            yield Patch(own, [nodes], at, [weights], [weights >= 0], readings)


def patches(equation: Equation, space: Space, outputs: Mapping[int, Output]) -> Iterator[Patch]:
    """The patches that cover the space, for integrals and extremes that are given by their rows."""
    if outputs:
        yield from (
            _on_grid(equation, space, outputs)
            if isinstance(space, Grid)
            else _on_mesh(equation, space, outputs)
        )


_names_in = lru_cache(maxsize=256)(names_in)


def evaluated(expression: Expr, values: Mapping[str, Any]) -> Array:
    """The expression's real values, with NaN where it is complex. It may be one of the given arrays."""
    if expression.is_Symbol:
        return values[expression.name]
    found = evaluate(expression, {name: values[name] for name in _names_in(expression)})
    return np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found


def compact(nodes: Indices) -> slice | Indices:
    """Rising nodes as a slice if they have no gap, since a slice is read faster."""
    return slice(nodes[0], nodes[-1] + 1) if nodes[-1] - nodes[0] < len(nodes) else nodes


def times_nodal(matrix: sparse.csr_array, nodal: Array) -> Array:
    """The matrix applied to the last axis of values over (points, times, nodes)."""
    return (matrix @ nodal.reshape(-1, nodal.shape[2]).T).T.reshape(*nodal.shape[:2], -1)


def at_sites(space: Space, patch: Patch, lines: Any, field: Array, known: Mapping[str, Any]) -> Array:
    """One of a patch's readings at its sites, from the field over (points, times, the patch's nodes)."""
    if not isinstance(space, Grid):
        return times_nodal(lines, field)
    field = field.reshape(*field.shape[:2], *map(len, patch.nodes))
    for done, (axis, line) in enumerate(lines.items(), 1):
        field = line.of(field, 2 + axis)
        for shares, value in line.ends:
            # Along the axes that are still to come, the field is at the nodes.
            nodal = np.ix_(*(own.positions(at) for own, at in zip(space.axes, patch.nodes, strict=True)))
            places = {**patch.positions, **{space.axis_names[a]: nodal[a] for a in list(lines)[done:]}}
            shape = places[space.axis_names[axis]].shape
            field += shares.reshape(shape) * evaluated(value, {**known, **places})
    return field
