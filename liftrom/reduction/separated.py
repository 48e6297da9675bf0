"""A reduced model's terms as fixed arrays, each times one entry of a vector θ that the parameters give.

All that does not depend on the point is thus worked out once, and a point costs a few small products. θ holds
1, the parameters, each coefficient, and the coefficients of each interpolated shape. A point that no
interpolation serves gets entries of its own, for which the forms are projected exactly.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, S

from liftrom.arrays import Array, Point
from liftrom.equations.system import TIME, Local, System, Term
from liftrom.kernels.lanes import aligned_empty
from liftrom.kernels.pointwise import Pointwise
from liftrom.reduction.expansion import Expansion, blocks_of
from liftrom.reduction.operators import Operators
from liftrom.reduction.projected_forms import expansions
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import ReducedSites
from liftrom.reduction.shapes import interpolated
from liftrom.reduction.sources import places_name
from liftrom.spaces.forms import Form
from liftrom.symbolic.evaluation import at_points
from liftrom.symbolic.expressions import symbol

Affine = dict[int, Array]
"""A sum of fixed arrays, each under the number of the entry of θ that multiplies it."""
_FEW_TERMS = 3
"""Products with so many shared matrices take no longer than one with a matrix of each point's own."""


def add_to(total: Affine, number: int, values: Array) -> None:
    total[number] = total[number] + values if number in total else values


def stacked(total: Affine, count: int, size: int = 0) -> Array:
    """The arrays as rows, each at its number, so that θ times this is their sum, flattened."""
    rows = np.zeros((count, next((values.size for values in total.values()), size)))
    for number, values in total.items():
        rows[number] = values.ravel()
    return rows


class AffineSum:
    """An Affine, ready to be taken at many θ, with its arrays flattened to so many entries."""

    def __init__(self, parts: Affine, entries: int) -> None:
        varying = {number: values.ravel() for number, values in parts.items() if number and values.any()}
        self._steady = aligned_empty(1, entries)
        self._steady[0] = parts[0].ravel() if 0 in parts else 0
        self.fixed, self._numbers = not varying, np.array([0, *varying])
        rows = np.array([self._steady[0], *varying.values()])
        places = np.flatnonzero(rows[1:].any(axis=0))
        # Reading the zeros of many terms would push a small model out of the cache.
        self._places = places if 2 * len(places) < entries else None
        rows = rows if self._places is None else rows[:, places]
        self._rows = aligned_empty(*rows.shape)
        self._rows[:] = rows

    def for_each(self, theta: Array) -> Array:
        """The sum for each θ, as a new array that starts on a cache line."""
        out = aligned_empty(len(theta), self._steady.shape[1])
        if self._places is None:
            return np.matmul(theta.take(self._numbers, axis=1), self._rows, out=out)
        out[:] = self._steady
        if not self.fixed:
            out[:, self._places] = theta.take(self._numbers, axis=1) @ self._rows
        return out

    def few_terms(self, theta: Array) -> tuple[Array, Array] | None:
        """The terms side by side in one row, and their factors for each θ; or None if they are not few."""
        if self._places is None and 1 < len(self._rows) <= _FEW_TERMS:
            return self._rows.reshape(1, -1), theta.take(self._numbers, axis=1)
        return None

    def at(self, theta: Array) -> Array:
        """The sum for each θ, or only once if it is the same for all."""
        if self.fixed:
            return self._steady
        alike = len(theta) > 1 and (theta[:, self._numbers] == theta[0, self._numbers]).all()
        return self.for_each(theta[:1] if alike else theta)


class Block(NamedTuple):
    """Where some terms act: in which field's rate (or in the energy, for ""), and on which fields."""

    target: str
    fields: tuple[str, ...]
    supplies: bool = False


Blocks = dict[Block, Affine]
"""Each array has an axis for the target, if there is one, and for each field."""


@dataclass(frozen=True)
class Load:
    """A load in time: its operator, (size of the target, places), times a function's values at the places."""

    target: str
    function: Pointwise
    places: Array
    operator: Affine


@dataclass(frozen=True)
class Terms:
    """All that a cubature step needs of a model, or of one of its windows in time."""

    system: System
    rank: int
    rates: Blocks
    inertia: Blocks
    energy: Blocks
    loads: Sequence[Load]
    sites: Sequence[tuple[Local, ReducedSites, Affine]]
    """Each part's sites, with the b and H of its expansion there."""
    expansion: Blocks
    """The gradient of the potential's expansion, with each block's target the field that it is by."""


class Separation:
    """The terms of one model, and the θ of any points."""

    def __init__(self, model: ReducedModel, names: Iterable[str], exact: Sequence[Point] = ()) -> None:
        """`names` are the parameters. At the `exact` points, no form is interpolated."""
        self._model, self.names = model, tuple(names)
        self._plain: dict[Expr, int] = {S.One: 0} | {symbol(n): i for i, n in enumerate(self.names, 1)}
        self._shaped, self.count = dict[tuple[Expr, Form], slice](), len(self._plain)
        self._exact = Operators(model, exact) if exact else None
        system, rates, inertia, energy = model.system, Blocks(), Blocks(), Blocks()
        for target, terms in system.rates.items():
            self._add(rates, target, terms)
        for target, terms in (system.inertia or {}).items():
            self._add(inertia, target, terms)
        self._add(energy, "", system.energy)
        loads = [self._load(name, term) for name, rate in system.rates.items() for term in rate if term.timed]
        sites, expansion = self.expanded(list(model.force_sites()), model.expansions)
        self.terms = Terms(system, model.rank, rates, inertia, energy, loads, sites, expansion)
        self.swing = float(model.samples.get("swing", 0))
        """The most that V changed in a training run."""
        self.allowed_miss = float(model.samples.get("allowed_miss", 0))
        """If above 0, how far the midpoint that a step predicts may miss."""
        self._forms = {form: interpolated(form, model.space, model.moments) for _, form in self._shaped}

    def _number(self, coefficient: Expr) -> tuple[int, float]:
        """The entry of θ for a coefficient, and the number that it leaves over."""
        factor, rest = (coefficient, S.One) if coefficient.is_number else coefficient.as_coeff_Mul()
        if rest not in self._plain:
            self._plain[rest], self.count = self.count, self.count + 1
        return self._plain[rest], float(factor)

    def _moments(self, coefficient: Expr, form: Form, bases: tuple[str, ...]) -> Iterator[tuple[int, Array]]:
        model = self._model
        if not (names := form.varies_with(model.space)) or TIME in names:
            number, factor = self._number(coefficient)
            yield number, factor * model.moment(form, bases)
            return
        known = interpolated(form, model.space, model.moments)
        moments = [*np.moveaxis(model.moment(form, bases), -1, 0)] if known else []
        moments += [*self._exact.projected(form, bases)[0]] if self._exact else []
        if (coefficient, form) not in self._shaped:
            self._shaped[coefficient, form] = slice(self.count, self.count + len(moments))
            self.count += len(moments)
        yield from enumerate(moments, self._shaped[coefficient, form].start)

    def _add(self, blocks: Blocks, target: str, terms: Iterable[Term]) -> None:
        system = self._model.system
        lead = (system.fields[target].basis,) if target else ()
        for term in (term for term in terms if not term.timed):
            for fields, bases in expansions(system, term):
                means = tuple(len(lead) + i for i, basis in enumerate(bases) if basis not in system.bases)
                for number, moment in self._moments(term.coefficient, term.form, (*lead, *bases)):
                    add_to(
                        blocks.setdefault(Block(target, fields, term.supplies), {}),
                        number,
                        moment.squeeze(means),
                    )

    def _load(self, target: str, term: Term) -> Load:
        model, form = self._model, term.form
        factor, timed = term.coefficient.as_independent(symbol(TIME), as_Add=False)
        operator = dict(self._moments(factor, form, (model.system.fields[target].basis,)))
        if TIME in form.varies_with(model.space):
            function = Pointwise(form.places(model.space), (timed * form.profile,))
            return Load(target, function, model.moments[places_name(form)], operator)
        columns = {number: vector[:, None] for number, vector in operator.items()}
        return Load(target, Pointwise(("",), (timed,)), np.zeros((1, 1)), columns)

    def expanded(
        self, sites: Sequence[tuple[Local, ReducedSites]], terms: Iterable[Expansion]
    ) -> tuple[list[tuple[Local, ReducedSites, Affine]], Blocks]:
        """The `sites` and the `expansion` of Terms, from each part's sites and the expansion's terms."""
        at_sites, gradient = [Affine() for _ in sites], Blocks()
        for term in terms:
            number, factor = self._number(term.coefficient)
            add_to(at_sites[term.part], number, factor * term.at_sites)
            for name, sources, block in blocks_of(sites[term.part][0], term.projected):
                add_to(gradient.setdefault(Block(name, sources), {}), number, factor * block)
        pairs = zip(sites, at_sites, strict=True)
        return [(part, own, shapes) for (part, own), shapes in pairs if len(own.weights)], gradient

    def at(self, columns: Mapping[str, Array], count: int, exact: Any = None) -> tuple[Array, Any]:
        """θ for each of so many points, and which of them it serves. Warnings are the caller's.

        `exact` marks those that this Separation was made for.
        """
        theta, served = np.zeros((count, self.count)), np.ones(count, bool)
        theta[:, 0] = 1
        for number, name in enumerate(self.names, 1):
            theta[:, number] = columns[name]
        for number, values in self._functions[0]:
            theta[:, number] = values(columns)[:, 0]
        shares = {form: known.coefficients(columns, served) for form, known in self._forms.items() if known}
        for form, numbers, factor in self._functions[1]:
            own, terms = theta[:, numbers], 0
            if (values := shares.get(form)) is not None:
                own[:, : (terms := values.shape[1])] = values
            else:
                served[:] = False
            if self._exact:
                own[exact] = 0
                own[np.flatnonzero(exact), terms + self._exact.distinct(form)[1]] = 1
            own *= factor if isinstance(factor, float) else factor(columns)
        return theta, served

    @cached_property
    def _functions(self) -> tuple[list[tuple[int, Any]], list[tuple[Form, slice, Any]]]:
        """What gives each plain coefficient, and the factor on each shape. θ must be complete."""
        plain = [(n, at_points(own, {})) for own, n in self._plain.items() if n > len(self.names)]
        shaped = self._shaped.items()
        return plain, [
            (form, some, float(c) if c.is_number else at_points(c, {})) for (c, form), some in shaped
        ]
