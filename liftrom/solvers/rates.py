"""An equation on a space as matrices, for the stacked fields y:  M y' = A y + b + forces(y, t)."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sympy import Expr, S

from liftrom.arrays import Array, Point
from liftrom.equations.system import TIME, Local, Term
from liftrom.kernels.pointwise import Pointwise
from liftrom.solvers.derivation import DiscreteEquation, hoisted, once
from liftrom.spaces.forms import MASS
from liftrom.spaces.sites import NODES
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol

_T = TypeVar("_T")
_KEPT_UP_TO = 20_000
"""A number of nodes. The matrices of more would take room from later tasks, to save little of a long run."""


@dataclass(frozen=True)
class Force:
    """spread @ outputs(read @ y, places, t), where each reading and each output runs over all the sites."""

    outputs: tuple[Expr, ...]
    readings: tuple[str, ...]
    places: Mapping[str, Array]
    spread: sparse.coo_array
    read: sparse.coo_array | None = None
    """The matrix to the readings; None if those are all the fields at the nodes, or if there are none."""

    @property
    def sites(self) -> int:
        return self.spread.shape[1] // len(self.outputs)

    @cached_property
    def loop(self) -> tuple[Pointwise, dict[str, Expr]]:
        """The compiled loop and its constants. Those that vary over the sites are inputs, after readings."""
        outputs, constants = hoisted(self.outputs, self.readings)
        varying = [name for name, value in constants.items() if names_in(value) & set(self.places)]
        return Pointwise((*self.readings, *varying), outputs), constants

    @cached_property
    def _slopes(self) -> list[list[Expr]]:
        return [[output.diff(symbol(name)) for name in self.readings] for output in self.outputs]

    def _values(self, y: Array, point: Point) -> dict[str, Any]:
        readings = (
            (y if self.read is None else self.read @ y).reshape(-1, self.sites) if self.readings else ()
        )
        return {**point, **self.places, **dict(zip(self.readings, readings, strict=True))}

    def value(self, y: Array, point: Point) -> Array:
        values = self._values(y, point)
        return self.spread @ np.ravel(
            [np.broadcast_to(evaluate(f, values), self.sites) for f in self.outputs]
        )

    def jacobian(self, y: Array, point: Point) -> sparse.csr_array:
        values, width = self._values(y, point), len(self.readings) * self.sites
        slopes = np.array([[evaluate(slope, values) for slope in row] for row in self._slopes])
        # A force may be continuous where it has no slope, as |q|^(1/2) is.
        output, reading, site = np.nonzero(np.isfinite(slopes) & (slopes != 0))
        entries = (slopes[output, reading, site], (output * self.sites + site, reading * self.sites + site))
        spread = self.spread.tocsr() @ sparse.csr_array(entries, shape=(self.spread.shape[1], width))
        return spread if self.read is None else spread @ self.read


class Rates:
    """The matrices' rows are those of the `driven` fields: all but the positions that a velocity moves."""

    def __init__(self, discrete: DiscreteEquation) -> None:
        self.system, self.space, self.fields = discrete.system, discrete.space, discrete.equation.fields
        self.driven = tuple(name for name in self.fields if name not in self.system.velocities)
        self.shape = (len(self.driven) * self.space.size, len(self.fields) * self.space.size)
        inertia = self.system.inertia or {}
        self._inertia = [(n, t) for n in self.driven for t in inertia.get(n, [Term(S.One, (n,), MASS)])]
        terms = [term for _, term in (*self._terms(1), *self._inertia)]
        self._fixed = {
            form: form.matrix_rows(self.space, ALL, {}).tocoo()
            for form in {term.form for term in terms if not term.form.varies_with(self.space)}
        }
        used = (names_in(term.coefficient) | term.form.varies_with(self.space) for term in terms)
        self._parameters, self._kept = sorted(set().union(*used)), dict[str, Any]()

    def kept(self, name: str, point: Point, make: Callable[[], _T], *settings: float) -> _T:
        """What follows from M, A and these settings alone. Many sweeps vary nothing that those hold."""
        key = (*(point[parameter] for parameter in self._parameters), *settings)
        if not (last := self._kept.get(name)) or last[0] != key:
            last = self._kept[name] = key, make()
        return last[1]

    def pick(self, name: str, among: tuple[str, ...]) -> sparse.csr_array:
        """The matrix that takes one field out of these, stacked."""
        n = self.space.size
        return sparse.eye_array(n, len(among) * n, k=among.index(name) * n, format="csr")

    def _terms(self, degree: int) -> Iterator[tuple[str, Term]]:
        for name in self.driven:
            yield from ((name, term) for term in self.system.rates[name] if len(term.fields) == degree)

    def linear(self, point: Point) -> sparse.csr_array:
        """The matrix A at this point."""
        return self.kept("linear", point, lambda: self._assembled(self._terms(1), self.fields, point))

    def mass_at(self, point: Point) -> sparse.csr_array:
        """The matrix M at this point, which is square: its columns too are those of the driven fields."""

        def assembled() -> sparse.csr_array:
            mass = self._assembled(self._inertia, self.driven, point)
            # A sum with a density leaves out a mesh's fixed unknowns, which need a mass to stay at rest.
            return (
                mass
                if (diagonal := mass.diagonal()).all()
                else mass + sparse.diags_array(1.0 * (diagonal == 0))
            )

        return self.kept("mass", point, assembled)

    def _assembled(
        self, terms: Iterable[tuple[str, Term]], fields: tuple[str, ...], point: Point
    ) -> sparse.csr_array:
        n, entries = self.space.size, list[Any]([(np.zeros(0), np.zeros(0, int), np.zeros(0, int))])
        for name, term in terms:
            block = self._fixed.get(term.form)
            block = term.form.matrix_rows(self.space, ALL, point).tocoo() if block is None else block
            row, column = self.driven.index(name) * n, fields.index(term.fields[0]) * n
            entries += [(evaluate(term.coefficient, point) * block.data, block.row + row, block.col + column)]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.shape[0], len(fields) * n))

    def constant(self, point: Point) -> Array:
        """The vector b at this point, as (driven fields, nodes)."""
        total = np.zeros((len(self.driven), self.space.size))
        for name, term in self._terms(0):
            if not term.timed:
                vector = term.form.vector_rows(self.space, ALL, point)
                total[self.driven.index(name)] += evaluate(term.coefficient, point) * vector
        return total

    @cached_property
    def forces(self) -> tuple[Force, ...]:
        """The forces, with the one on the nodes first. A load in time is a force that reads nothing."""
        loads = [self._load(name, term) for name, term in self._terms(0) if term.timed]
        parts = sorted(self.system.forces, key=lambda part: part.sites != NODES)
        return (*map(self._force, parts), *(load for load in loads if load.sites))

    def _force(self, local: Local) -> Force:
        sites, outputs, spreads = local.on(self.space, ALL), [], []
        for (name, reading), derivative in zip(local.readings.items(), local.derivatives, strict=True):
            target, factor = self.system.conjugate(reading.field)
            outputs.append(factor * derivative)
            weighted = sparse.diags_array(sites.weights) @ sites.operators[name]
            spreads.append((weighted @ self.pick(target, self.driven)).T)
        force = Force(
            tuple(outputs), tuple(local.readings), sites.places, sparse.hstack(spreads, format="coo")
        )
        if local.sites == NODES:  # The loop reads the fields where they lie.
            return replace(force, readings=self.fields)
        reads = [
            sites.operators[name] @ self.pick(r.field, self.fields) for name, r in local.readings.items()
        ]
        return replace(force, read=sparse.vstack(reads, format="coo"))

    def _load(self, name: str, term: Term) -> Force:
        spread, places = term.form.spread(self.space, ALL)
        at, used = np.flatnonzero(abs(spread).sum(axis=0)), names_in(term.form.profile)
        spread = (self.pick(name, self.driven).T @ spread[:, at]).tocoo()
        places = {axis: values[at] for axis, values in places.items() if axis in used}
        return Force((term.coefficient * term.form.profile,), (), places, spread)

    def rate(self, y: Array, point: Point, t: float) -> Array:
        """The whole right side, for the stacked fields y."""
        constant = self.constant(point).ravel()
        return sum((f.value(y, {**point, TIME: t}) for f in self.forces), self.linear(point) @ y + constant)

    def jacobian(self, y: Array, point: Point, t: float) -> sparse.csr_array:
        """The derivative by y of the whole right side."""
        parts = (force.jacobian(y, {**point, TIME: t}) for force in self.forces if force.readings)
        return sum(parts, self.linear(point))

    @cached_property
    def own(self) -> sparse.csr_array:
        """The matrix that puts the driven fields in their places in y."""
        return sparse.vstack([self.pick(name, self.fields) for name in self.driven]).T.tocsr()

    @cached_property
    def moved(self) -> sparse.csr_array:
        """The matrix that puts each velocity in the place of its position."""
        pairs = self.system.velocities.items()
        parts = (self.pick(q, self.fields).T @ self.pick(p, self.driven) for q, p in pairs)
        return sum(parts, sparse.csr_array(self.shape[::-1]))


_small_rates = once(Rates)


def rates_of(discrete: DiscreteEquation) -> Rates:
    return _small_rates(discrete) if discrete.space.size <= _KEPT_UP_TO else Rates(discrete)
