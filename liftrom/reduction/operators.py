"""A reduced model's terms as numbers, for some parameter points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, columns_of
from liftrom.bases.blocking import Blocking
from liftrom.equations.system import TIME, Term
from liftrom.kernels.pointwise import Pointwise
from liftrom.reduction.expansion import blocks_of
from liftrom.reduction.projected_forms import expansions, project_forms
from liftrom.reduction.reduced import ReducedModel, kept_order
from liftrom.reduction.shapes import interpolated
from liftrom.reduction.sources import places_name
from liftrom.spaces.forms import Form
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol

_number = lru_cache(maxsize=256)(float)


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
    """A model at some parameter points."""

    def __init__(self, model: ReducedModel, points: Sequence[Point]) -> None:
        self.model, self.points, self.count, self.columns = model, points, len(points), columns_of(points)
        self._moments = dict[tuple[Form, tuple[str, ...]], Array]()

    def coefficient(self, expression: Expr) -> Array:
        """The value for each point, or a single one if it is the same for all."""
        if expression.is_Number:
            return np.array([_number(expression)])
        values = np.atleast_1d(evaluate(expression, self.columns))
        return values[:1] if (values == values[0]).all() else values

    def distinct(self, form: Form) -> tuple[list[Point], Indices]:
        """The points that give a form different shapes, and for each point which of those it has."""
        names = sorted(form.varies_with(self.model.space))
        shapes, order = np.unique([self.columns[name] for name in names], axis=1, return_inverse=True)
        return [dict(zip(names, values, strict=True)) for values in shapes.T.tolist()], order.ravel()

    def projected(self, form: Form, bases: tuple[str, ...]) -> tuple[Array, Indices]:
        """A form for each of its `distinct` points, from a pass over all nodes; and each point's number."""
        model, wanted, (points, order) = self.model, [(form, kept_order(form, bases))], self.distinct(form)
        found = (project_forms(wanted, model, point, Blocking(model.blocks)) for point in points)
        return np.stack([model.moment(form, bases, own) for own in found]), order

    def _moment(self, form: Form, bases: tuple[str, ...]) -> Array:
        model, names = self.model, form.varies_with(self.model.space)
        if not names or TIME in names:
            return model.prepared.get((form, bases), lambda: model.moment(form, bases)[None])
        if not (known := model.prepared.get(form, lambda: interpolated(form, model.space, model.moments))):
            return np.take(*self.projected(form, bases), axis=0)
        with np.errstate(all="ignore"):
            coefficients = known.coefficients(self.columns, served := np.ones(self.count, bool))
        terms = model.prepared.get(
            (form, bases), lambda: np.moveaxis(model.moment(form, bases), -1, 0).copy()
        )
        moments = (coefficients @ terms.reshape(len(terms), -1)).reshape(self.count, *terms.shape[1:])
        if not served.all():
            rest = Operators(model, [self.points[index] for index in np.flatnonzero(~served).tolist()])
            moments[~served] = np.take(*rest.projected(form, bases), axis=0)
        return moments

    def moment(self, form: Form, bases: tuple[str, ...]) -> Array:
        """A form on these bases, for each point or for all."""
        if (form, bases) not in self._moments:
            self._moments[form, bases] = self._moment(form, bases)
        return self._moments[form, bases]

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

    def expansion_energy(self) -> Iterator[Piece]:
        """The energy of the potential's expansion."""
        for term in self.model.expansions:
            for name, sources, block in blocks_of(self.model.system.forces[term.part], term.projected):
                fields, moment = (name, *sources), block[None] / (1 + len(sources))
                yield Piece(
                    Term(term.coefficient, fields), fields, self.coefficient(term.coefficient), moment
                )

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
