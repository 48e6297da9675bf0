"""Coefficients at the study's points and at some of its nodes, and their split into weights in space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol

from liftrom.arrays import Array, Point, columns_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol

_FEW = 32


@dataclass(frozen=True)
class Samples:
    """The parameter points and the places at which signs and bounds are judged."""

    points: Sequence[Point]
    places: Mapping[str, Array]

    @property
    def axes(self) -> list[Symbol]:
        return [symbol(axis) for axis in self.places]

    @property
    def place_count(self) -> int:
        return max(map(len, self.places.values()), default=1)

    def at(self, point: int, place: int) -> Point:
        return {**self.points[point], **{axis: float(x[place]) for axis, x in self.places.items()}}

    def thinned(self) -> "Samples":
        stride = -(-self.place_count // _FEW) | 1  # Odd, so as not to follow one line of a grid.
        places = {axis: x[::stride] for axis, x in self.places.items()}
        return Samples(self.points[:: -(-len(self.points) // _FEW)], places)

    def evaluate(self, f: Expr, others: Point) -> Array:
        """The values over (points, places)."""
        columns = {name: values[:, None] for name, values in columns_of(self.points).items()}
        return np.atleast_2d(evaluate(f, {**columns, **self.places, **others}))

    def values(self, c: Expr) -> Array:
        return self.evaluate(c, {}).real

    def separated(self, c: Expr) -> list[tuple[Expr, Expr]]:
        """c as a sum of factor × weight: factors free of the axes, and weights with few parameters."""
        if not c.has(*self.axes):
            return [(c, sympy.S.One)]
        factor, weight = sympy.factor_terms(c).as_independent(*self.axes, as_Add=False)
        if weight.free_symbols <= set(self.axes):
            return [(factor, weight)]
        terms = sympy.Add.make_args(sympy.expand_mul(weight, deep=False))
        parts = [term.as_independent(*self.axes, as_Add=False) for term in terms]
        if all(self._keeps_its_signs(part) for _, part in parts):
            return [(factor * inner, part) for inner, part in parts]
        return [(factor, weight)]

    def _keeps_its_signs(self, weight: Expr) -> bool:
        """Whatever the parameters are."""
        parameters = {s: sympy.Dummy(nonzero=True) for s in weight.free_symbols - set(self.axes)}
        general = weight.xreplace(parameters).replace(sympy.sech, lambda z: 1 / sympy.cosh(z))
        return not parameters or bool(general.is_nonnegative or general.is_nonpositive)

    def roots(self, c: Expr) -> list[tuple[Expr, Expr]]:
        """c as a sum of factor × root², with factors free of the axes and real roots."""
        found = []
        for factor, weight in self.separated(c):
            values = self.values(weight)
            signs = [sign for sign in (1, -1) if (sign * values > 0).any()]
            if len(signs) == 1 and self._keeps_its_signs(weight):
                found.append((signs[0] * factor, sympy.sqrt(signs[0] * weight)))
            else:
                roots = {sign: sympy.sqrt(sympy.Max(sign * weight, 0)) for sign in (1, -1)}
                found += [(sign * factor, root) for sign, root in roots.items() if root != 0]
        return found
