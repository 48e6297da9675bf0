"""An equation on a space as matrices, for the stacked fields y:  M y' = A y + b + forces(y, t)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array, Point
from liftrom.equations.system import TIME, Local, Reading, Term
from liftrom.kernels.pointwise import Pointwise
from liftrom.solvers.derivation import DiscreteEquation, hoisted, once
from liftrom.spaces.sites import edges
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol

_T = TypeVar("_T")
_KEPT_UP_TO = 20_000
"""Nodes. The matrices of more would take room from later tasks, to save little of a long run."""


@dataclass(frozen=True)
class Force:
    """spread @ outputs(read @ y, places, t), where each reading and each output runs over all the sites."""

    outputs: tuple[Expr, ...]
    readings: tuple[str, ...]
    places: dict[str, Array]
    spread: sparse.coo_array
    read: sparse.coo_array | None = None
    """None if the readings are all the fields at the nodes, or if there are none."""

    @property
    def sites(self) -> int:
        return self.spread.shape[1] // len(self.outputs)

    @cached_property
    def loop(self) -> tuple[Pointwise, dict[str, Expr]]:
        """And the constants that it takes. Those that vary over the sites are inputs, after the readings."""
        outputs, constants = hoisted(self.outputs, self.readings)
        varying = [name for name, value in constants.items() if names_in(value) & set(self.places)]
        return Pointwise((*self.readings, *varying), outputs), constants

    @cached_property
    def _slopes(self) -> list[list[Expr]]:
        return [[output.diff(symbol(name)) for name in self.readings] for output in self.outputs]

    def jacobian(self, y: Array, point: Point) -> sparse.csr_array:
        readings = (y if self.read is None else self.read @ y).reshape(-1, self.sites)
        values = {**point, **self.places, **dict(zip(self.readings, readings, strict=True))}
        slopes = np.array([[evaluate(slope, values) for slope in row] for row in self._slopes])
        # A force may be continuous where it has no slope, as |q|^(1/2) is.
        output, reading, site = np.nonzero(np.isfinite(slopes) & (slopes != 0))
        entries = (slopes[output, reading, site], (output * self.sites + site, reading * self.sites + site))
        spread = self.spread.tocsr() @ sparse.csr_array(entries, shape=(self.spread.shape[1], readings.size))
        return spread if self.read is None else spread @ self.read


class Rates:
    """Rows are those of the `driven` fields: all but the positions that a velocity moves."""

    def __init__(self, subject: DiscreteEquation) -> None:
        self.system, self.space, self.fields = subject.system, subject.space, subject.equation.fields
        self.driven = tuple(name for name in self.fields if name not in self.system.velocities)
        self.shape = (len(self.driven) * self.space.size, len(self.fields) * self.space.size)
        self.mass = sparse.block_diag([self.space.mass_rows(ALL)] * len(self.driven), format="coo")
        self._fixed = {
            term.form: term.form.matrix_rows(self.space, ALL, {}).tocoo()
            for _, term in self._terms(1)
            if not term.form.varies_with(self.space)
        }
        held = names_in(*(part for _, t in self._terms(1) for part in (t.coefficient, t.form.profile)))
        self._parameters, self._kept = sorted(held - set(self.space.axis_names)), dict[str, Any]()

    def kept(self, name: str, point: Point, make: Callable[[], _T], *settings: float) -> _T:
        """What follows from A and these settings alone. Many sweeps vary nothing that A holds."""
        key = (*(point[parameter] for parameter in self._parameters), *settings)
        if not (last := self._kept.get(name)) or last[0] != key:
            last = self._kept[name] = key, make()
        return last[1]

    def pick(self, name: str, among: tuple[str, ...]) -> sparse.csr_array:
        """From these fields, stacked, to that one."""
        n = self.space.size
        return sparse.eye_array(n, len(among) * n, k=among.index(name) * n, format="csr")

    def _terms(self, degree: int) -> Iterator[tuple[str, Term]]:
        for name in self.driven:
            yield from ((name, term) for term in self.system.rates[name] if len(term.fields) == degree)

    def linear(self, point: Point) -> sparse.csr_array:
        """A."""
        return self.kept("linear", point, lambda: self._assembled(point))

    def _assembled(self, point: Point) -> sparse.csr_array:
        n, entries = self.space.size, list[Any]([(np.zeros(0), np.zeros(0, int), np.zeros(0, int))])
        for name, term in self._terms(1):
            block = self._fixed.get(term.form)
            block = term.form.matrix_rows(self.space, ALL, point).tocoo() if block is None else block
            row, column = self.driven.index(name) * n, self.fields.index(term.fields[0]) * n
            entries += [(evaluate(term.coefficient, point) * block.data, block.row + row, block.col + column)]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=self.shape)

    def constant(self, point: Point) -> Array:
        """b, as (driven fields, nodes)."""
        total = np.zeros((len(self.driven), self.space.size))
        for name, term in self._terms(0):
            if not term.timed:
                vector = term.form.vector_rows(self.space, ALL, point)
                total[self.driven.index(name)] += evaluate(term.coefficient, point) * vector
        return total

    @cached_property
    def forces(self) -> tuple[Force, ...]:
        """That on the nodes comes first. A load in time is a force that reads nothing."""
        loads = [self._load(name, term) for name, term in self._terms(0) if term.timed]
        parts = sorted(self.system.forces, key=lambda part: part.on_edges)
        return (*map(self._force, parts), *(load for load in loads if load.sites))

    def _force(self, local: Local) -> Force:
        if local.on_edges:
            sites = edges(self.space, ALL)
            weights, places, operators = sites.weights, sites.places, (sites.values, sites.slopes)
        else:
            weights, places = self.space.weights(ALL), self.space.coordinates(ALL)
            operators = (sparse.eye_array(self.space.size, format="csr"),) * 2
        outputs, spreads = [], []
        for reading, derivative in zip(local.readings.values(), local.derivatives, strict=True):
            (target, factor), operator = self.system.conjugate(reading.field), operators[reading.slope]
            outputs.append(factor * derivative)
            spreads.append((sparse.diags_array(weights) @ operator @ self.pick(target, self.driven)).T)
        spread = sparse.hstack(spreads, format="coo")
        if not local.on_edges:
            symbols = {reading: name for name, reading in local.readings.items()}
            return Force(
                tuple(outputs), tuple(symbols.get(Reading(n), n) for n in self.fields), places, spread
            )
        reads = [operators[r.slope] @ self.pick(r.field, self.fields) for r in local.readings.values()]
        return Force(
            tuple(outputs), tuple(local.readings), places, spread, sparse.vstack(reads, format="coo")
        )

    def _load(self, name: str, term: Term) -> Force:
        nodes, weights, places = term.form.support(self.space, ALL)
        at = np.flatnonzero(weights)
        rows = self.driven.index(name) * self.space.size + nodes[at]
        spread = sparse.coo_array((weights[at], (rows, np.arange(len(at)))), shape=(self.shape[0], len(at)))
        places = {axis: values[at] for axis, values in places.items()}
        return Force((term.coefficient * term.form.profile,), (), places, spread)

    def jacobian(self, y: Array, point: Point, t: float) -> sparse.csr_array:
        """Of the whole right side."""
        parts = (force.jacobian(y, {**point, TIME: t}) for force in self.forces if force.readings)
        return sum(parts, self.linear(point))

    @cached_property
    def solve_mass(self) -> Callable[[Array], Array]:
        """For one field."""
        if not self.space.diagonal_mass:
            return self.space.solver(1, 0, 0)
        diagonal = self.mass.diagonal()[: self.space.size]
        return lambda right_side: right_side / diagonal

    @cached_property
    def own(self) -> sparse.csr_array:
        """Puts the driven fields in their places in y."""
        return sparse.vstack([self.pick(name, self.fields) for name in self.driven]).T.tocsr()

    @cached_property
    def moved(self) -> sparse.csr_array:
        """Puts each velocity in the place of its position."""
        pairs = self.system.velocities.items()
        parts = (self.pick(q, self.fields).T @ self.pick(p, self.driven) for q, p in pairs)
        return sum(parts, sparse.csr_array(self.shape[::-1]))


_small_rates = once(Rates)


def rates_of(subject: DiscreteEquation) -> Rates:
    return _small_rates(subject) if subject.space.size <= _KEPT_UP_TO else Rates(subject)
