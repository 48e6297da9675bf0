"""The symbolic work before a run, which is done once for all the points of a sweep."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point
from liftrom.equations.discretisation import system_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME, System
from liftrom.kernels.pointwise import Pointwise
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol

once = lru_cache(maxsize=2)
"""A cache for functions of a DiscreteEquation. Few results are kept, since they may hold matrices."""


@dataclass(frozen=True)
class DiscreteEquation:
    """An equation on a space, as the key of a cache."""

    equation: Equation = field(compare=False)
    space: Space
    statement: tuple[Any, ...]

    @cached_property
    def system(self) -> System:
        return system_of(self.equation, self.space)


@once
def _first_of_its_kind(discrete: DiscreteEquation) -> DiscreteEquation:
    return discrete


def discrete_equation(equation: Equation, space: Space) -> DiscreteEquation:
    values = (getattr(equation, entry.name) for entry in fields(equation))
    parts = (tuple(value.items()) if isinstance(value, Mapping) else value for value in values)
    return _first_of_its_kind(DiscreteEquation(equation, space, tuple(parts)))


def hoisted(
    expressions: Iterable[Expr], changing: Collection[str]
) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """The expressions with a symbol for each largest part without t or `changing`, and those parts."""
    names, parts = {*changing, TIME}, dict[Expr, str]()

    def visit(f: Expr) -> Expr:
        if f.is_number or (f.is_Symbol and f.name in names):
            return f
        if not names_in(f) & names:
            return symbol(parts.setdefault(f, f"constant {len(parts):03}"))
        if f.is_Add or f.is_Mul:
            fixed = [part for part in f.args if not names_in(part) & names]
            return f.func(visit(f.func(*fixed)), *(visit(part) for part in f.args if part not in fixed))
        return f.func(*map(visit, f.args))

    return tuple(map(visit, expressions)), {name: part for part, name in parts.items()}


def parameters_of(function: Pointwise, constants: Mapping[str, Expr], point: Point) -> tuple[Array, int]:
    """The values that the loop takes, and where t belongs among them: in a spare place, if it has none."""
    names = [*function.parameters, TIME]
    values = [0.0 if name == TIME else evaluate(constants[name], point) for name in names]
    return np.array(values, dtype=float), names.index(TIME)
