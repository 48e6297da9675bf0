"""Outputs, read off the fields of any model. A value takes a few nodes, and the rest a patch at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, Sliceable, columns_of, spans
from liftrom.equations.mesh_sampling import places_at, reading, throughout
from liftrom.equations.outputs import Output
from liftrom.equations.sampling import Sampling, interpolations, sampled_places, sampling
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.spaces.assembly import COMPONENTS
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

Reader = Callable[[slice, slice], Array]
"""A reader takes some points and some times, and gives an array over those two and the nodes or positions."""
Fields = Callable[[str, slice | Indices], Reader]
"""A model's fields give a reader for a field's name and some nodes."""
_PATCH_NODES, _ENTRIES, _CACHED_ENTRIES = 2**15, 2**21, 2**17
_JOINS: dict[str, tuple[np.ufunc, float]] = {
    "integral": (np.add, 0.0),
    "max": (np.maximum, -math.inf),
    "min": (np.minimum, math.inf),
}


@dataclass(frozen=True)
class _Patch:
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


@dataclass(frozen=True)
class _Values:
    """One expression at some positions, and the rows that its values fill."""

    expression: Expr
    rows: list[int]
    positions: Mapping[str, Array]
    samplings: Mapping[str, Sampling]
    """The operator for each symbol that stands for a field or a slope."""


def _symbols(equation: Equation, outputs: Sequence[Output]) -> dict[str, tuple[str, Any]]:
    """The symbols that these outputs read, each with its field and, for a slope, its axis."""
    used = names_in(*(output.expression for output in outputs))
    slopes = {name: slope for output in outputs for name, slope in output.slopes.items()}
    return {**{name: (name, None) for name in equation.fields if name in used}, **slopes}


def _values(equation: Equation, space: Space, outputs: Sequence[Output], rows: list[int]) -> _Values:
    first, positions = outputs[rows[0]], np.array([outputs[row].at for row in rows], dtype=float)
    samplings = {
        name: sampling(equation, space, field, along, positions)
        for name, (field, along) in _symbols(equation, [first]).items()
    }
    return _Values(first.expression, rows, sampled_places(space, positions), samplings)


def _box(equation: Equation, grid: Grid, outputs: Mapping[int, Output], sites: Sequence[Any]) -> _Patch:
    """`sites` has, for each axis, their places in spacings from the first node, and their weights."""
    (places, weights), symbols = zip(*sites, strict=True), _symbols(equation, list(outputs.values()))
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
    return _Patch(outputs, nodes, where | grid.media_at(where), weights, inside, readings)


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


def _on_grid(equation: Equation, grid: Grid, outputs: Mapping[int, Output]) -> Iterator[_Patch]:
    (places, weights), *rest = (_quadrature(grid, number) for number in range(len(grid.axes)))
    for some in spans(len(places), max(4, _PATCH_NODES * grid.shape[0] // grid.size)):
        yield _box(equation, grid, outputs, [(places[some], weights[some]), *rest])


def _on_mesh(equation: Equation, mesh: Mesh, outputs: Mapping[int, Output]) -> Iterator[_Patch]:
    """Integrals and slopes are taken on the quadrature points of cells, and all else on the nodes."""
    groups = dict[bool, dict[int, Output]]()
    for row, output in outputs.items():
        sloped = any(along not in COMPONENTS for _, along in output.slopes.values())
        groups.setdefault(mesh.assembled and (output.kind == "integral" or sloped), {})[row] = output
    for in_cells, own in groups.items():
        points, symbols = throughout(mesh, in_cells), _symbols(equation, list(own.values()))
        places = places_at(mesh, points)
        matrices = {name: reading(mesh, points, along) for name, (_, along) in symbols.items()}
        for some in spans(len(points.weights), _PATCH_NODES):
            weights, taken = points.weights[some], {name: matrix[some] for name, matrix in matrices.items()}
            nodes = np.unique(np.concatenate([m.indices for m in taken.values()] or [np.zeros(1, int)]))
            readings = {name: (symbols[name][0], matrix[:, nodes]) for name, matrix in taken.items()}
            at = {name: values[some] for name, values in places.items()}
            yield _Patch(own, [nodes], at, [weights], [weights >= 0], readings)


_names_in = lru_cache(maxsize=256)(names_in)


def _evaluated(expression: Expr, values: Mapping[str, Any]) -> Array:
    if expression.is_Symbol:
        return values[expression.name]
    found = evaluate(expression, {name: values[name] for name in _names_in(expression)})
    return np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found


def _reduced(output: Output, patch: _Patch, values: Array) -> Array:
    """The integral or the extreme over a patch, from (points, times, *sites) to (points, times)."""
    if output.kind == "integral":
        return reduce(np.matmul, reversed(patch.weights), values)
    return _JOINS[output.kind][0].reduce(values, axis=tuple(range(2, values.ndim)))


def _compact(nodes: Indices) -> slice | Indices:
    """Rising nodes as a slice if they have no gap, since a slice is read faster."""
    return slice(nodes[0], nodes[-1] + 1) if nodes[-1] - nodes[0] < len(nodes) else nodes


def _blocks(points: int, times: int, room: int) -> Iterator[tuple[slice, slice]]:
    """Blocks of points and times, with at most `room` pairs of the two in each."""
    return product(spans(points, max(1, room // times)), spans(times, max(1, room)))


def _times_nodal(matrix: sparse.csr_array, nodal: Array) -> Array:
    """The matrix applied to the last axis of values over (points, times, nodes)."""
    return (matrix @ nodal.reshape(-1, nodal.shape[2]).T).T.reshape(*nodal.shape[:2], -1)


def _sampled(fields: Fields, operator: Sampling) -> Reader:
    source = fields(operator.field, _compact(operator.nodes))
    return lambda points, times: _times_nodal(operator.matrix, source(points, times))


def _with_ends(samples: Array, operator: Sampling, known: Mapping[str, Array]) -> Array:
    for end in operator.ends:
        value = _evaluated(end.value, {**{name: own[..., None] for name, own in known.items()}, **end.places})
        samples = samples + np.where(end.weights, end.weights * value, 0).sum(axis=-1)
    return samples


class OutputEvaluator:
    """The outputs of an equation on a space. All that does not depend on the fields is prepared once."""

    def __init__(self, equation: Equation, space: Space, outputs: Sequence[Output]) -> None:
        self.space, self.outputs = space, outputs
        alike = dict[Expr, list[int]]()
        for row, output in enumerate(outputs):
            if output.kind == "value":
                alike.setdefault(output.expression, []).append(row)
        self._values = [_values(equation, space, outputs, rows) for rows in alike.values()]
        self._totals = {row: output for row, output in enumerate(outputs) if output.kind != "value"}
        self._patches = list[_Patch]()
        if totals := self._totals:
            self._patches += (
                _on_grid(equation, space, totals)
                if isinstance(space, Grid)
                else _on_mesh(equation, space, totals)
            )

    def _at_sites(self, patch: _Patch, lines: Any, field: Array, known: Mapping[str, Any]) -> Array:
        space = self.space
        if not isinstance(space, Grid):
            return _times_nodal(lines, field)
        field = field.reshape(*field.shape[:2], *map(len, patch.nodes))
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
    def read(
        self,
        fields: Fields,
        points: Sequence[Point],
        times: Array,
        entries: int = _ENTRIES,
        sampled: Callable[[Sampling], Reader] | None = None,
    ) -> Array:
        """The outputs over (points, rows, times), read from so many `entries` of a field at once.

        A model that has a quicker way to an operator's matrix @ field gives that as `sampled`.
        """
        out, columns = np.empty((len(points), len(self.outputs), len(times))), columns_of(points)
        for values in self._values:
            operators = values.samplings
            sources = {name: (sampled or partial(_sampled, fields))(own) for name, own in operators.items()}
            width = max([len(values.rows), *(len(operator.nodes) for operator in operators.values())])
            for some, when in _blocks(len(points), len(times), entries // width):
                known = {name: column[some, None, None] for name, column in columns.items()}
                known[TIME] = times[when, None]
                samples = {n: _with_ends(sources[n](some, when), own, known) for n, own in operators.items()}
                found = _evaluated(values.expression, {**known, **values.positions, **samples})
                out.swapaxes(1, 2)[some, when, values.rows] = found
        self._read_totals(fields, columns, times, entries, out)
        return out

    def _read_totals(
        self, fields: Fields, columns: Mapping[str, Array], times: Array, entries: int, out: Array
    ) -> None:
        """Fill the rows of the integrals and the extremes."""
        for row, output in self._totals.items():
            out[:, row] = _JOINS[output.kind][1]
        shape = self.space.shape if isinstance(self.space, Grid) else (self.space.size,)
        within = (1,) * len(shape)
        for patch in self._patches:
            flat = np.ravel_multi_index(np.ix_(*patch.nodes), shape).ravel()
            sources = {field: fields(field, _compact(flat)) for field, _ in patch.readings.values()}
            for some, when in _blocks(len(out), len(times), entries // max(len(flat), len(patch.weights[0]))):
                known = {name: values[some].reshape(-1, 1, *within) for name, values in columns.items()}
                known[TIME] = times[when].reshape(-1, *within)
                nodal = {field: source(some, when) for field, source in sources.items()}
                values = {
                    name: self._at_sites(patch, lines, nodal[field], known)
                    for name, (field, lines) in patch.readings.items()
                }
                for row, output in patch.outputs.items():
                    (join, neutral), part = _JOINS[output.kind], out[some, row, when]
                    found = _evaluated(output.expression, {**known, **patch.positions, **values})
                    found = np.broadcast_to(found, (*part.shape, *map(len, patch.weights)))
                    if not np.isfinite(total := _reduced(output, patch, found)).all():
                        # An expression such as q/r has a value at every node, but none at the end.
                        kept = reduce(np.logical_and, np.ix_(*map(np.int8, patch.inside))) | np.isfinite(
                            found
                        )
                        total = _reduced(output, patch, np.where(kept, found, neutral))
                    join(part, total, out=part)

    def read_run(self, fields: Mapping[str, Sliceable], point: Point, times: Array) -> Array:
        """The outputs of one run over (rows, times), from fields that are (times, nodes)."""
        entries = _CACHED_ENTRIES if isinstance(next(iter(fields.values())), np.ndarray) else _ENTRIES
        return self.read(
            lambda name, nodes: lambda _, when: fields[name][when, nodes][None], [point], times, entries
        )[0]
