"""An equation on a space as matrices, for the stacked fields y:  M y' = A y + loads(t) + forces(y, t)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array, Point
from liftrom.equations.system import TIME, Local, System, Term
from liftrom.kernels.pointwise import Pointwise
from liftrom.spaces.sites import edges
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol


@dataclass(frozen=True)
class Force:
    """spread @ outputs(read @ y, places, t), where each reading and each output runs over all sites."""

    outputs: tuple[Expr, ...]
    readings: tuple[str, ...]
    places: dict[str, Array]
    read: sparse.csr_array
    spread: sparse.csr_array

    @property
    def sites(self) -> int:
        return self.spread.shape[1] // len(self.outputs)

    @cached_property
    def function(self) -> Pointwise:
        return Pointwise((*self.readings, *self.places), self.outputs)

    @cached_property
    def _slopes(self) -> list[list[Expr]]:
        return [[output.diff(symbol(name)) for name in self.readings] for output in self.outputs]

    def inputs(self, y: Array) -> dict[str, Array]:
        return dict(zip(self.readings, (self.read @ y).reshape(-1, self.sites), strict=True)) | self.places

    def jacobian(self, y: Array, point: Point) -> sparse.csr_array:
        """Without the sites at which the force has no finite slope."""
        values = {**point, **self.inputs(y)}
        blocks = [
            [sparse.diags_array(np.nan_to_num(evaluate(slope, values), posinf=0, neginf=0)) for slope in row]
            for row in self._slopes
        ]
        return self.spread @ sparse.block_array(blocks, format="csr") @ self.read


@dataclass(frozen=True)
class Rates:
    system: System
    space: Space

    @property
    def fields(self) -> list[str]:
        return list(self.system.fields)

    @property
    def size(self) -> int:
        return len(self.fields) * self.space.size

    def _pick(self, name: str) -> sparse.csr_array:
        """y ↦ that field."""
        offset = self.fields.index(name) * self.space.size
        return sparse.eye_array(self.space.size, self.size, k=offset, format="csr")

    def _terms(self, degree: int) -> Iterator[tuple[str, Term]]:
        for name, terms in self.system.rates.items():
            yield from ((name, term) for term in terms if len(term.fields) == degree)

    def linear(self, point: Point) -> sparse.csr_array:
        """A."""
        total = sparse.csr_array((self.size, self.size))
        for name, term in self._terms(1):
            block = float(evaluate(term.coefficient, point)) * term.form.matrix_rows(self.space, ALL, point)
            total += self._pick(name).T @ block @ self._pick(term.fields[0])
        return total

    def loads(self, point: Point) -> list[tuple[Expr, Array]]:
        """Each as a coefficient in t, and a vector."""
        return [
            (term.coefficient, self._pick(name).T @ term.form.vector_rows(self.space, ALL, point))
            for name, term in self._terms(0)
            if TIME not in names_in(term.form.profile)
        ]

    @cached_property
    def forces(self) -> tuple[Force, ...]:
        """With the loads whose shape moves, as forces that read nothing."""
        moving = [(name, term) for name, term in self._terms(0) if TIME in names_in(term.form.profile)]
        return (*map(self._force, self.system.forces), *(self._moving(*load) for load in moving))

    def _force(self, local: Local) -> Force:
        if local.on_edges:
            sites = edges(self.space, ALL)
            weights, places, operators = sites.weights, sites.places, (sites.values, sites.slopes)
        else:
            weights, places = self.space.weights(ALL), self.space.coordinates(ALL)
            operators = (sparse.eye_array(self.space.size, format="csr"),) * 2
        outputs, reads, spreads = [], [], []
        for reading, derivative in zip(local.readings.values(), local.derivatives, strict=True):
            (target, factor), operator = self.system.conjugate(reading.field), operators[reading.slope]
            outputs.append(factor * derivative)
            reads.append(operator @ self._pick(reading.field))
            spreads.append((sparse.diags_array(weights) @ operator @ self._pick(target)).T)
        return Force(
            tuple(outputs),
            tuple(local.readings),
            {name: values for name, values in places.items() if name in names_in(*outputs)},
            sparse.vstack(reads, format="csr"),
            sparse.hstack(spreads, format="csr"),
        )

    def _moving(self, name: str, term: Term) -> Force:
        nodes, weights, places = term.form.support(self.space, ALL)
        spread = sparse.csr_array(self._pick(name)[nodes].T @ sparse.diags_array(weights))
        return Force(
            (term.coefficient * term.form.profile,), (), places, sparse.csr_array((0, self.size)), spread
        )

    def jacobian(self, y: Array, point: Point) -> sparse.csr_array:
        """Of the whole right side. The point holds t."""
        return sum((force.jacobian(y, point) for force in self.forces if force.readings), self.linear(point))
