"""A reduced model's terms as numbers, for some parameter points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, columns_of
from liftrom.bases.blocking import Blocking
from liftrom.equations.system import TIME, Term
from liftrom.kernels.pointwise import Pointwise
from liftrom.reduction.expansion import blocks_of
from liftrom.reduction.projected_forms import expansions, project_forms
from liftrom.reduction.reduced import ReducedModel, kept_order
from liftrom.reduction.sources import places_name
from liftrom.spaces.forms import Form
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol


@dataclass(frozen=True)
class Piece:
    """A term with some of its fields at their means. Arrays lead with the points, or with one for all."""

    term: Term
    fields: tuple[str, ...]
    """The fields that are left, in their modes."""
    coefficient: Array
    moment: Array
    """The projected form, with an axis for the target, if there is one, and for each field."""

    @property
    def value(self) -> Array:
        return self.coefficient.reshape(-1, *[1] * (self.moment.ndim - 1)) * self.moment


@dataclass(frozen=True)
class Drive:
    """A load in time: operator × the function's values at a few places."""

    target: str
    function: Pointwise
    places: Array
    """(axes, places), the function's inputs. A load that separates has one place, and no axes."""
    operator: Array
    """(points or 1, size of the target, places)"""


class Operators:
    def __init__(self, model: ReducedModel, points: Sequence[Point]) -> None:
        self.model, self.count, self.columns = model, len(points), columns_of(points)
        self._points = points
        self.moment = cache(self._moment)

    def coefficient(self, expression: Expr) -> Array:
        """The value for each point, or a single one if it is the same for all."""
        if expression.is_Number:
            return np.array([float(expression)])
        values = np.atleast_1d(evaluate(expression, self.columns))
        return values[:1] if (values == values[0]).all() else values

    def _moment(self, form: Form, bases: tuple[str, ...]) -> Array:
        model, names = self.model, sorted(form.varies_with(self.model.space))
        if not names or TIME in names:
            return model.moment(form, bases)[None]

        @cache
        def projected(*values: float) -> Array:
            point = dict(zip(names, values, strict=True))
            found = project_forms([(form, kept_order(form, bases))], model, point, Blocking(model.blocks))
            return model.moment(form, bases, found)

        return np.stack([projected(*(point[name] for name in names)) for point in self._points])

    def pieces(self, terms: Iterable[Term], target: str | None = None) -> Iterator[Piece]:
        """The pieces of the terms that are free of t, but for products of two fields in a rate."""
        system = self.model.system
        lead = (system.fields[target].basis,) if target else ()
        for term in (term for term in terms if not term.timed):
            for fields, bases in expansions(system, term):
                if len(lead) + len(fields) < 3:
                    moment = self.moment(term.form, (*lead, *bases))
                    means = tuple(
                        1 + len(lead) + i for i, basis in enumerate(bases) if basis not in system.bases
                    )
                    yield Piece(term, fields, self.coefficient(term.coefficient), moment.squeeze(means))

    def rate(self, target: str, supplies: bool = False) -> list[Piece]:
        """The constant and linear pieces of a field's rate; or only those that change the energy."""
        return list(
            self.pieces((t for t in self.model.system.rates[target] if t.supplies or not supplies), target)
        )

    def inertia(self, target: str) -> Array | None:
        """The matrix on this field's rate, (points or 1, size, size), unless that is the identity."""
        terms = (self.model.system.inertia or {}).get(target, ())
        values = [piece.value for piece in self.pieces(terms, target)]
        return sum(values[1:], values[0]) if values else None

    def _expansion(self) -> Iterator[tuple[Expr, str, tuple[str, ...], Array]]:
        model = self.model
        for term in model.expansions:
            for block in blocks_of(model.system.forces[term.part], term.projected):
                yield term.coefficient, *block

    def _piece(self, coefficient: Expr, fields: tuple[str, ...], moment: Array) -> Piece:
        return Piece(Term(coefficient, fields), fields, self.coefficient(coefficient), moment[None])

    def expansion_rates(self) -> Iterator[tuple[str, Piece]]:
        """What the potential's expansion adds to the rates, each piece with its target."""
        for coefficient, name, sources, block in self._expansion():
            target, factor = self.model.system.conjugate(name)
            yield target, self._piece(coefficient, sources, float(factor) * block)

    def expansion_energy(self) -> Iterator[Piece]:
        """The energy of the potential's expansion."""
        for coefficient, name, sources, block in self._expansion():
            yield self._piece(coefficient, (name, *sources), block / (1 + len(sources)))

    def expansion_at_sites(self, part: int) -> Array | None:
        """One part's b and H at its chosen sites, if any: (readings, 1 + readings, points or 1, sites)."""
        terms = [term for term in self.model.expansions if term.part == part]
        shapes = [self.coefficient(term.coefficient)[:, None] * term.at_sites[:, :, None] for term in terms]
        return sum(shapes[1:], shapes[0]) if shapes else None

    def drives(self) -> list[Drive]:
        model, drives = self.model, []
        for target, term in (
            (n, term) for n, rate in model.system.rates.items() for term in rate if term.timed
        ):
            factor, timed = term.coefficient.as_independent(symbol(TIME), as_Add=False)
            moment = self.moment(term.form, (model.system.fields[target].basis,))
            places: Array
            if moment.ndim == 2:
                function, places, moment = Pointwise(("",), (timed,)), np.zeros((1, 1)), moment[..., None]
            else:
                function = Pointwise(term.form.places(model.space), (timed * term.form.profile,))
                places = model.moments[places_name(term.form)]
            drives.append(Drive(target, function, places, self.coefficient(factor)[:, None, None] * moment))
        return drives
