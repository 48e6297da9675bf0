"""Outputs, read off the fields of any model. A value takes a few nodes, and the rest a patch at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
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
from liftrom.symbolic.expressions import names_in, symbol

Fields = Callable[[str, slice | Indices], Callable[[slice, slice], Array]]
"""From a field's name and some nodes, to a function of points and times that gives those three axes."""
_PATCH_NODES, _ENTRIES, _CACHED_ENTRIES = 2**15, 2**21, 2**17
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
    return {**{name: (name, None) for name in equation.fields if name in used}, **slopes}


def _interpolations(
    equation: Equation, grid: Grid, field: str, along: int | None, places: Sequence[Array]
) -> Iterator[tuple[int, Interpolation]]:
    """A slope is taken first, and then carried along the other axes, to the slopes of their ends' values."""
    for axis in sorted(range(len(places)), key=lambda axis: axis != along):
        line = interpolation(equation, grid, field, axis, places[axis], axis == along)
        if along not in (None, axis):
            across = symbol(grid.axis_names[along or 0])
            line = replace(line, ends=tuple((shares, value.diff(across)) for shares, value in line.ends))
        yield axis, line


def _box(equation: Equation, grid: Grid, outputs: Sequence[Output], sites: Sequence[Any]) -> _Patch:
    """`sites` has, for each axis, their places in spacings from the first node, and their weights."""
    (places, weights), symbols = zip(*sites, strict=True), _symbols(equation, outputs)
    lines = {
        name: dict(_interpolations(equation, grid, field, along, places))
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
    return _Patch(
        outputs, nodes, dict(zip(grid.axis_names, positions, strict=True)), weights, inside, readings
    )


def _quadrature(grid: Grid, number: int) -> tuple[Array, Array]:
    """The nodes and the ends along an axis, and their weights: cells, and half cells to fill the gaps."""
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
        steps = [(x - a.positions(np.zeros(1))) / a.spacing for x, a in zip(at, grid.axes, strict=True)]
        patch = _box(equation, grid, outputs, [(place.round(11), np.ones(1)) for place in steps])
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


_names_in = lru_cache(maxsize=256)(names_in)


def _evaluated(expression: Expr, values: Mapping[str, Any]) -> Array:
    if expression.is_Symbol:
        return values[expression.name]
    found = evaluate(expression, {name: values[name] for name in _names_in(expression)})
    return np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found


def _reduced(output: Output, patch: _Patch, values: Array) -> Array:
    """From (points, times, *sites) to (points, times)."""
    if output.kind in ("value", "integral"):
        return reduce(np.matmul, reversed(patch.weights), values)
    return _JOINS[output.kind][0].reduce(values, axis=tuple(range(2, values.ndim)))


class OutputEvaluator:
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
        for done, (axis, line) in enumerate(lines.items(), 1):
            field = line.of(field, 2 + axis)
            for shares, value in line.ends:
                # Along the axes that are still to come, the field is at the nodes.
                nodal = np.ix_(*(own.positions(at) for own, at in zip(space.axes, patch.nodes, strict=True)))
                places = {**patch.positions, **{space.axis_names[a]: nodal[a] for a in list(lines)[done:]}}
                shape = places[space.axis_names[axis]].shape
                field += shares.reshape(shape) * _evaluated(value, {**known, **places})
        return field

    @np.errstate(all="ignore")
    def read(self, fields: Fields, points: Sequence[Point], times: Array, entries: int = _ENTRIES) -> Array:
        """(points, outputs, times), from so many `entries` of a field at once."""
        out = np.empty((len(points), len(self.outputs), len(times)))
        out[:] = [[_JOINS[output.kind][1]] for output in self.outputs]
        columns, within = columns_of(points), (1,) * len(self.space.shape)
        for patch in self._patches:
            flat = np.ravel_multi_index(np.ix_(*patch.nodes), self.space.shape).ravel()
            nodes = slice(flat[0], flat[-1] + 1) if flat[-1] - flat[0] < len(flat) else flat
            sources = {field: fields(field, nodes) for field, _ in patch.readings.values()}
            room = max(1, entries // len(flat))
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
        entries = _CACHED_ENTRIES if isinstance(next(iter(fields.values())), np.ndarray) else _ENTRIES
        return self.read(
            lambda name, nodes: lambda _, when: fields[name][when, nodes][None], [point], times, entries
        )[0]
