"""Outputs, read off the fields of any model. A value takes a few nodes, and the rest a patch at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, Sliceable, columns_of, spans
from liftrom.equations.outputs import Output
from liftrom.equations.patches import Patch, at_sites, compact, evaluated, patches, symbols_of, times_nodal
from liftrom.equations.sampling import Sampling, sampled_places, sampling
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.spaces.space import Space

Reader = Callable[[slice, slice], Array]
"""A reader takes some points and some times, and gives an array over those two and the nodes or positions."""
Fields = Callable[[str, slice | Indices], Reader]
"""A model's fields give a reader for a field's name and some nodes."""
_ENTRIES, _CACHED_ENTRIES = 2**21, 2**17
_JOINS: dict[str, tuple[np.ufunc, float]] = {
    "integral": (np.add, 0.0),
    "max": (np.maximum, -math.inf),
    "min": (np.minimum, math.inf),
}


@dataclass(frozen=True)
class Values:
    """One expression at some positions, and the rows that its values fill."""

    expression: Expr
    rows: list[int]
    positions: Mapping[str, Array]
    samplings: Mapping[str, Sampling]
    """The operator for each symbol that stands for a field or a slope."""


def values_of(equation: Equation, space: Space, outputs: Sequence[Output]) -> Iterator[Values]:
    """The outputs that are values, gathered by their expressions."""
    alike = dict[Expr, list[int]]()
    for row, output in enumerate(outputs):
        if output.kind == "value":
            alike.setdefault(output.expression, []).append(row)
    for expression, rows in alike.items():
        positions = np.array([outputs[row].at for row in rows], dtype=float)
        samplings = {
            name: sampling(equation, space, field, along, positions)
            for name, (field, along) in symbols_of(equation, [outputs[rows[0]]]).items()
        }
        yield Values(expression, rows, sampled_places(space, positions), samplings)


def _reduced(output: Output, patch: Patch, values: Array) -> Array:
    """The integral or the extreme over a patch, from (points, times, *sites) to (points, times)."""
    if output.kind == "integral":
        return reduce(np.matmul, reversed(patch.weights), values)
    return _JOINS[output.kind][0].reduce(values, axis=tuple(range(2, values.ndim)))


def _blocks(points: int, times: int, room: int) -> Iterator[tuple[slice, slice]]:
    """Blocks of points and times, with at most `room` pairs of the two in each."""
    return product(spans(points, max(1, room // times)), spans(times, max(1, room)))


def _sampled(fields: Fields, operator: Sampling) -> Reader:
    source = fields(operator.field, compact(operator.nodes))
    return lambda points, times: times_nodal(operator.matrix, source(points, times))


def _with_ends(samples: Array, operator: Sampling, known: Mapping[str, Array]) -> Array:
    for end in operator.ends:
        value = evaluated(end.value, {**{name: own[..., None] for name, own in known.items()}, **end.places})
        samples = samples + np.where(end.weights, end.weights * value, 0).sum(axis=-1)
    return samples


class OutputEvaluator:
    """The outputs of an equation on a space. All that does not depend on the fields is prepared once."""

    def __init__(self, equation: Equation, space: Space, outputs: Sequence[Output]) -> None:
        self.space, self.outputs = space, outputs
        self._values = list(values_of(equation, space, outputs))
        self._totals = {row: output for row, output in enumerate(outputs) if output.kind != "value"}
        self._patches = list(patches(equation, space, self._totals))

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
                found = evaluated(values.expression, {**known, **values.positions, **samples})
                out.swapaxes(1, 2)[some, when, values.rows] = found
        self._read_totals(fields, columns, times, entries, out)
        return out

    def _read_totals(
        self, fields: Fields, columns: Mapping[str, Array], times: Array, entries: int, out: Array
    ) -> None:
        """Fill the rows of the integrals and the extremes."""
        for row, output in self._totals.items():
            out[:, row] = _JOINS[output.kind][1]
        for patch in self._patches:
            flat, within = patch.flat_nodes(self.space), (1,) * len(patch.weights)
            sources = {field: fields(field, compact(flat)) for field, _ in patch.readings.values()}
            for some, when in _blocks(len(out), len(times), entries // max(len(flat), len(patch.weights[0]))):
                known = {name: values[some].reshape(-1, 1, *within) for name, values in columns.items()}
                known[TIME] = times[when].reshape(-1, *within)
                nodal = {field: source(some, when) for field, source in sources.items()}
                values = {
                    name: at_sites(self.space, patch, lines, nodal[field], known)
                    for name, (field, lines) in patch.readings.items()
                }
                for row, output in patch.outputs.items():
                    (join, neutral), part = _JOINS[output.kind], out[some, row, when]
                    found = evaluated(output.expression, {**known, **patch.positions, **values})
                    found = np.broadcast_to(found, (*part.shape, *map(len, patch.weights)))
                    if not np.isfinite(total := _reduced(output, patch, found)).all():
                        kept = patch.off_the_ends | np.isfinite(found)
                        total = _reduced(output, patch, np.where(kept, found, neutral))
                    join(part, total, out=part)

    def read_run(self, fields: Mapping[str, Sliceable], point: Point, times: Array) -> Array:
        """The outputs of one run over (rows, times), from fields that are (times, nodes)."""
        entries = _CACHED_ENTRIES if isinstance(next(iter(fields.values())), np.ndarray) else _ENTRIES
        return self.read(
            lambda name, nodes: lambda _, when: fields[name][when, nodes][None], [point], times, entries
        )[0]
