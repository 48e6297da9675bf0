"""An equation on a space, as terms. Solvers, projection, integrators and energies work from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from sympy import Expr, S

from liftrom.arrays import Array
from liftrom.equations.statement import Pair
from liftrom.spaces.forms import WEIGHTS, Form
from liftrom.spaces.sites import NODES, VALUE, Sites
from liftrom.spaces.space import Space, sites_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import separated

STATE_BASIS = "state"
"""The cotangent-lift basis Phi of the first pair of fields."""
TIME = "t"


def norm_of(basis: str) -> Literal["mass", "weights"]:
    """The bases of pairs with a mass matrix are M-orthonormal, and every other one is m-orthonormal."""
    return "mass" if basis.startswith(STATE_BASIS) else "weights"


@dataclass(frozen=True)
class Field:
    """A field's basis comes from the snapshots of all the fields that name it."""

    basis: str
    value: Expr
    """The field's value, in the full model's fields, the axes and the parameters."""
    sampled: bool = False
    """Whether it is interpolated from its value at a few nodes, and not advanced in time."""
    mean: str | None = None
    """The name of the snapshots' mean, as a basis of one fixed mode, if the modes only add to that."""


@dataclass(frozen=True)
class Term:
    """coefficient × a form of up to two fields (and, in a rate, the test function).

    In a product of two, the conserving integrator freezes the first.
    """

    coefficient: Expr
    """The factor, in the parameters and, in a load, in t."""
    fields: tuple[str, ...]
    form: Form = WEIGHTS
    supplies: bool = False
    """Whether it changes the energy: a load or a damping."""

    @cached_property
    def timed(self) -> bool:
        return TIME in names_in(self.coefficient, self.form.profile)


def spread_terms(coefficient: Expr, fields: tuple[str, ...], form: Form, space: Space) -> list[Term]:
    """A coefficient in space, as terms that are each projected once wherever it separates."""
    parts = separated(coefficient, form.places(space))
    return [Term(factor, fields, replace(form, profile=profile)) for profile, factor in parts.items()]


@dataclass(frozen=True)
class Reading:
    """What one of the sites' operators reads of a field, such as its value or a slope."""

    field: str
    operator: str = VALUE


@dataclass(frozen=True)
class Local:
    """A part of the energy that is a weighted sum over one set of sites."""

    energy: Expr
    """The density, in the readings, the sites' places, the parameters and t."""
    readings: Mapping[str, Reading]
    """The readings, by the symbol that stands for each."""
    sites: str = NODES

    @cached_property
    def derivatives(self) -> tuple[Expr, ...]:
        """The energy's derivative by each reading."""
        return tuple(self.energy.diff(symbol(name)) for name in self.readings)

    @cached_property
    def time_derivative(self) -> tuple[Expr, ...]:
        """The energy's derivative by t: an empty tuple if it does not depend on t."""
        return (self.energy.diff(symbol(TIME)),) if self.timed else ()

    @cached_property
    def timed(self) -> bool:
        return TIME in names_in(self.energy)

    def on(self, space: Space, rows: slice) -> Sites:
        """The sites of these rows, with the places that the energy uses, and an operator for each symbol."""
        sites = sites_of(space, self.sites, rows, {reading.operator for reading in self.readings.values()})
        used = names_in(self.energy)
        places = {name: np.asarray(values, float) for name, values in sites.places.items() if name in used}
        operators = {name: sites.operators[reading.operator] for name, reading in self.readings.items()}
        return Sites(sites.numbers, sites.weights, places, operators)

    def energy_and_gradient(
        self,
        weights: Array,
        operators: Mapping[str, Any],
        fields: Mapping[str, Array],
        values: Mapping[str, Any],
        offsets: Mapping[str, Array] | None = None,
    ) -> tuple[Array, dict[str, Array]]:
        """The sum over some sites, and its gradient by each field that it reads.

        Each symbol reads offsets + operators × its field. Operators are (sites, size), sparse or dense, and
        fields are (size,) or (states, size). `values` holds the places, the parameters and t.
        """
        values, gradient = dict(values), dict[str, Array]()
        for name, reading in self.readings.items():
            values[name] = fields[reading.field] @ operators[name].T + (offsets[name] if offsets else 0)
        for (name, reading), derivative in zip(self.readings.items(), self.derivatives, strict=True):
            force = (weights * evaluate(derivative, values)) @ operators[name]
            gradient[reading.field] = gradient.get(reading.field, 0) + force
        return (weights * evaluate(self.energy, values)).sum(axis=-1), gradient


@dataclass(frozen=True)
class System:
    """M u' is the sum of the terms in rates[u], plus what the pairs make of the gradient of `forces`.

    The energy is the sum of its terms and `potential`. A lifted system has no `forces`, which makes its
    projection cheap, and its `lifted_energy` stands for the potential.
    """

    pairs: tuple[Pair, ...]
    fields: dict[str, Field]
    rates: dict[str, tuple[Term, ...]]
    energy: tuple[Term, ...]
    potential: tuple[Local, ...]
    forces: tuple[Local, ...] = ()
    lifted_energy: tuple[Term, ...] | None = None
    end_energy: tuple[Term, ...] = ()
    """The terms of the energy that hold t, such as those of moving ends. They act as loads."""
    scalar_lifted: bool = False
    """Whether one number, √(2(V + C)), stands for the potential V in the energy that is conserved."""
    inertia: Mapping[str, tuple[Term, ...]] | None = None
    """The terms of the matrix on a velocity's rate, for each velocity where that is not M."""

    def balanced(self) -> "System":
        """The same system, with each field that has a velocity taken about its mean."""
        centred = {name: replace(self.fields[name], mean=f"mean_{name}") for name in self.velocities}
        return replace(self, fields=self.fields | centred)

    @cached_property
    def bases(self) -> dict[str, tuple[str, ...]]:
        """The fields that use each basis."""
        names = dict.fromkeys(field.basis for field in self.fields.values())
        return {
            basis: tuple(n for n, field in self.fields.items() if field.basis == basis) for basis in names
        }

    @property
    def means(self) -> dict[str, str]:
        """The name of the mean of each field that has one."""
        return {name: field.mean for name, field in self.fields.items() if field.mean}

    @property
    def sampled(self) -> tuple[str, ...]:
        return tuple(name for name, field in self.fields.items() if field.sampled)

    @cached_property
    def velocities(self) -> dict[str, str]:
        """The velocity of each position that has one."""
        return {pair.position: pair.momentum for pair in self.pairs if pair.velocity}

    @property
    def exchanges_energy(self) -> bool:
        supplied = any(term.supplies for rate in self.rates.values() for term in rate)
        return supplied or any(part.timed for part in self.potential)

    def conjugate(self, name: str) -> tuple[str, Expr]:
        """The field whose rate holds the energy's derivative by this one, and the factor on that."""
        pair = next(pair for pair in self.pairs if name in (pair.position, pair.momentum))
        return (pair.momentum, -pair.scale) if name == pair.position else (pair.position, S.One * pair.scale)

    def basis_sizes(self, rank: int, limit: int) -> dict[str, int]:
        """The number of modes of each basis. Sampling takes twice the rank, but at most `limit`."""
        return {
            field.basis: min(2 * rank, limit) if field.sampled else rank for field in self.fields.values()
        }
