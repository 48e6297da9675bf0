"""Outputs, read off the fields of any model. A value takes a few nodes, and the rest a patch at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, Sliceable, columns_of, spans
from liftrom.equations.ends import Interpolation, interpolation
from liftrom.equations.outputs import Output
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

Fields = Callable[[str, slice | Indices], Callable[[slice, slice], Array]]
"""From a field's name and some nodes, to a function of points and times that gives those three axes."""
_PATCH_NODES, _ENTRIES = 2**15, 2**21
_JOINS: dict[str, tuple[np.ufunc, float]] = {
    "value": (np.add, 0.0),
    "integral": (np.add, 0.0),
    "max": (np.maximum, -math.inf),
    "min": (np.minimum, math.inf),
}


@dataclass(frozen=True)
class _Patch:
    """A box of sites, and the box of nodes that they read."""

    outputs: Sequence[Output]
    nodes: Sequence[Indices]
    """Along each axis."""
    positions: Mapping[str, Array]
    weights: Sequence[Array]
    inside: Sequence[Any]
    """Along each axis, which sites are not at an end."""
    readings: Mapping[str, tuple[str, Mapping[int, Interpolation]]]
    """For each symbol its field, and how to take it along each axis, in turn."""


def _symbols(equation: Equation, outputs: Sequence[Output]) -> dict[str, tuple[str, int | None]]:
    """Each one's field, and the axis of a slope."""
    used = names_in(*(output.expression for output in outputs))
    slopes = {name: slope for output in outputs for name, slope in output.slopes.items()}
    return {name: (name, None) for name in equation.fields if name in used} | slopes


def _box(equation: Equation, grid: Grid, outputs: Sequence[Output], sites: Sequence[Any]) -> _Patch:
    """`sites` has, for each axis, their places in spacings from the first node, and their weights."""
    places, weights = zip(*sites, strict=True)
    # A slope's own axis comes last, so that the values at the other ends are differentiated too.
    lines = {
        name: {
            axis: interpolation(equation, grid, field, axis, places[axis], axis == along)
            for axis in sorted(range(len(places)), key=lambda axis: axis == along)
        }
        for name, (field, along) in _symbols(equation, outputs).items()
    }
    reached = (
        np.unique([node for own in lines.values() for node in own[axis].matrix.indices.tolist()] or [0])
        for axis in range(len(places))
    )
    nodes, fields = list(reached), _symbols(equation, outputs)
    readings = {
        name: (
            fields[name][0],
            {a: replace(line, matrix=line.matrix[:, nodes[a]]) for a, line in own.items()},
        )
        for name, own in lines.items()
    }
    positions = np.ix_(*(axis.positions(at) for axis, at in zip(grid.axes, places, strict=True)))
    inside = [(at >= 0) & (at <= axis.points - 1) for axis, at in zip(grid.axes, places, strict=True)]
    return _Patch(
        outputs, nodes, dict(zip(grid.axis_names, positions, strict=True)), weights, inside, readings
    )


def _quadrature(grid: Grid, number: int) -> tuple[Array, Array]:
    """The nodes and the ends along an axis, and their weights: cells, and half cells where those leave a gap."""
    axis = grid.axes[number]
    reach = {"dirichlet": 1.0, "neumann": 0.5, "periodic": 1.0}
    ends = np.array([-reach[axis.ends[0]], axis.points - 1 + reach[axis.ends[1]]])
    halves = np.array([0 if kind == "neumann" else axis.spacing / 2 for kind in axis.ends])
    cells = grid.weights(ALL) if grid.symmetry else np.full(axis.points, axis.spacing)
    halves = halves * grid.areas(0, axis.positions(ends)) if grid.symmetry else halves
    places, weights = np.r_[ends[0], : axis.points, ends[1]], np.r_[halves[0], cells, halves[1]]
    if axis.boundary == "periodic":  # Its first node is the low end.
        return places[1:], np.r_[halves[0], weights[2:]]
    return places, weights


def _on_grid(equation: Equation, grid: Grid, outputs: Sequence[Output]) -> Iterator[_Patch]:
    if at := outputs[0].at:
        places = [(x - a.positions(np.zeros(1))) / a.spacing for x, a in zip(at, grid.axes, strict=True)]
        patch = _box(equation, grid, outputs, [(place.round(11), np.ones(1)) for place in places])
        positions = dict(zip(grid.axis_names, np.ix_(*np.reshape(at, (-1, 1))), strict=True))
        yield replace(patch, positions=positions, inside=[np.ones(1, bool)] * len(at))
        return
    (places, weights), *rest = (_quadrature(grid, number) for number in range(len(grid.axes)))
    for some in spans(len(places), max(4, _PATCH_NODES * grid.shape[0] // grid.size)):
        yield _box(equation, grid, outputs, [(places[some], weights[some]), *rest])


def _on_mesh(equation: Equation, mesh: Mesh, outputs: Sequence[Output]) -> Iterator[_Patch]:
    blocks, readings = spans(mesh.size, _PATCH_NODES), _symbols(equation, outputs)
    if at := outputs[0].at:
        node = int(((mesh.positions - at) ** 2).sum(axis=1).argmin() if mesh.axis_names else at[0])
        blocks = (slice(node, node + 1),)
    for rows in blocks:
        nodes, weights = np.arange(rows.start, rows.stop), np.ones(1) if at else mesh.weights(rows)
        own = {name: (name, dict[int, Interpolation]()) for name in readings}
        yield _Patch(outputs, [nodes], mesh.coordinates(rows), [weights], [nodes >= 0], own)


def _evaluated(expression: Expr, values: Mapping[str, Any]) -> Array:
    if expression.is_Symbol:
        return values[expression.name]
    found = evaluate(expression, {name: values[name] for name in names_in(expression)})
    return np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found


def _reduced(output: Output, patch: _Patch, values: Array) -> Array:
    """From (points, times, *sites) to (points, times)."""
    if output.kind in ("value", "integral"):
        return reduce(np.matmul, reversed(patch.weights), values)
    return _JOINS[output.kind][0].reduce(values, axis=tuple(range(2, values.ndim)))


class Meter:
    def __init__(self, equation: Equation, space: Space, outputs: Sequence[Output]) -> None:
        self.space, self.outputs, self._patches = space, outputs, list[_Patch]()
        for at in dict.fromkeys(output.at for output in outputs):
            own = [output for output in outputs if output.at == at]
            self._patches += (
                _on_grid(equation, space, own) if isinstance(space, Grid) else _on_mesh(equation, space, own)
            )

    def _at_sites(
        self, patch: _Patch, lines: Mapping[int, Interpolation], field: Array, known: Mapping[str, Any]
    ) -> Array:
        space = self.space
        field = field.reshape(*field.shape[:2], *map(len, patch.nodes))
        if not isinstance(space, Grid):
            return field
        nodal = np.ix_(*(axis.positions(at) for axis, at in zip(space.axes, patch.nodes, strict=True)))
        known = {**known, **dict(zip(space.axis_names, nodal, strict=True))}
        for axis, line in lines.items():
            turned = np.moveaxis(field, 2 + axis, 0)
            taken = (line.matrix @ turned.reshape(len(turned), -1)).reshape(-1, *turned.shape[1:])
            field, name = np.moveaxis(taken, 0, 2 + axis), space.axis_names[axis]
            known[name] = patch.positions[name]
            for shares, value in line.ends:
                field += shares.reshape(known[name].shape) * _evaluated(value, known)
        return field

    @np.errstate(all="ignore")
    def read(self, fields: Fields, points: Sequence[Point], times: Array) -> Array:
        """(points, outputs, times)"""
        out = np.empty((len(points), len(self.outputs), len(times)))
        out[:] = [[_JOINS[output.kind][1]] for output in self.outputs]
        columns, within = columns_of(points), (1,) * len(self.space.shape)
        for patch in self._patches:
            flat = np.ravel_multi_index(np.ix_(*patch.nodes), self.space.shape).ravel()
            nodes = slice(flat[0], flat[-1] + 1) if flat[-1] - flat[0] < len(flat) else flat
            sources = {field: fields(field, nodes) for field, _ in patch.readings.values()}
            room = max(1, _ENTRIES // len(flat))
            for some, when in product(
                spans(len(points), max(1, room // len(times))), spans(len(times), room)
            ):
                known = {name: values[some].reshape(-1, 1, *within) for name, values in columns.items()}
                known[TIME] = times[when].reshape(-1, *within)
                nodal = {field: source(some, when) for field, source in sources.items()}
                values = {
                    name: self._at_sites(patch, lines, nodal[field], known)
                    for name, (field, lines) in patch.readings.items()
                }
                for output in patch.outputs:
                    (join, neutral), part = _JOINS[output.kind], out[some, self.outputs.index(output), when]
                    found = _evaluated(output.expression, {**known, **patch.positions, **values})
                    found = np.broadcast_to(found, (*part.shape, *map(len, patch.weights)))
                    if not np.isfinite(total := _reduced(output, patch, found)).all():
                        # Such as q/r, which has a value at every node but none at the end.
                        kept = reduce(np.logical_and, np.ix_(*map(np.int8, patch.inside))) | np.isfinite(
                            found
                        )
                        total = _reduced(output, patch, np.where(kept, found, neutral))
                    join(part, total, out=part)
        return out

    def read_run(self, fields: Mapping[str, Sliceable], point: Point, times: Array) -> Array:
        """(outputs, times), from fields that are (times, nodes)."""
        return self.read(lambda name, nodes: lambda _, when: fields[name][when, nodes][None], [point], times)[
            0
        ]
