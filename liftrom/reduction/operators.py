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
from liftrom.reduction.projected_forms import expansions, project_forms
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.sources import places_name
from liftrom.spaces.forms import Form
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol


@dataclass(frozen=True)
class Piece:
    """Of a term, with some of its fields at their means. Arrays lead with the points, or with one for all."""

    term: Term
    fields: tuple[str, ...]
    """Those that are left."""
    coefficient: Array
    moment: Array
    """Over the target, if there is one, and the fields."""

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
        """One for each point, or a single one if it is the same for all."""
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
            found = project_forms([(form, tuple(sorted(bases)))], model, point, Blocking(model.blocks))
            return model.moment(form, bases, found)

        return np.stack([projected(*(point[name] for name in names)) for point in self._points])

    def pieces(self, terms: Iterable[Term], target: str | None = None) -> Iterator[Piece]:
        """Of the terms that do not depend on time. Products of two fields in a rate are left out."""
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
                function = Pointwise(model.space.axis_names, (timed * term.form.profile,))
                places = model.moments[places_name(term.form)]
            drives.append(Drive(target, function, places, self.coefficient(factor)[:, None, None] * moment))
        return drives
