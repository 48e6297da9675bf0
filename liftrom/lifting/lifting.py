"""A lifting: auxiliary variables in which the potential is quadratic."""

import operator
import random
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import count
from typing import Literal

import sympy
from sympy import Expr, Symbol

from liftrom.arrays import Point, for_point
from liftrom.errors import InputError, LiftromWarning
from liftrom.symbolic.expressions import symbol

Q = symbol("q")


@dataclass(frozen=True)
class Lifting:
    """The auxiliary variables of a potential, with their rates and the energy in them."""

    kind: Literal["exact", "sampled", "standard"]
    potential: Expr
    fields: tuple[str, ...]
    variables: dict[Symbol, Expr]
    """Each w as a function of the fields, the axes and the parameters."""
    slopes: dict[Symbol, dict[str, Expr]]
    """dw/d(field) where it is not zero: affine in fields, variables and sampled symbols, and free of axes."""
    sampled: dict[Symbol, Expr]
    """Slopes that are interpolated, since no finite set of variables closes them."""
    energy: Expr
    """The potential, of degree two at most in fields and variables. No term has a variable and an axis."""
    forces: dict[str, Expr]
    """The potential's derivative by each field."""


def not_finite(q: float, point: Point, field: str = "q") -> InputError:
    return InputError(
        f"it has no lifting, since it is not finite and real at {field} = {q:g}{for_point(point)}. "
        f"If that is only 0/0 or log(0), move it off the axis, as in log({field}^2 + 1e-9). "
        f"If it is an overflow, rescale {field}."
    )


def warn_of_negative(products: Sequence[str]) -> None:
    if products:
        warnings.warn(
            f"The lifted energy has a negative coefficient on {', '.join(products)}. "
            "It is still conserved, but it no longer bounds the solution.",
            LiftromWarning,
            stacklevel=5,
        )


def fresh_symbols(letter: str, taken: Collection[Symbol]) -> Iterator[Symbol]:
    return (w for w in (symbol(f"{letter}{n}") for n in count(1)) if w not in taken)


def derivative(f: Expr, by: Symbol) -> Expr:
    """f.diff(by), several times sooner on a long polynomial."""
    if by not in f.free_symbols:
        return sympy.S.Zero
    if f.is_Add:
        return sympy.Add(*(derivative(term, by) for term in f.args))
    if f.is_Mul:
        slopes = enumerate(derivative(factor, by) for factor in f.args)
        return sympy.Add(*(sympy.Mul(*f.args[:i], d, *f.args[i + 1 :]) for i, d in slopes if d != 0))
    if f.is_Pow and f.exp.is_Integer:
        return sympy.Mul(f.exp, f.base ** (f.exp - 1), derivative(f.base, by))
    return sympy.S.One if f == by else f.diff(by)


def chain_rule(energy: Expr, slopes: dict[Symbol, dict[str, Expr]], fields: Sequence[str]) -> dict[str, Expr]:
    by = {w: derivative(energy, w) for w in slopes}
    return {
        name: derivative(energy, symbol(name))
        + sum(by[w] * slope.get(name, 0) for w, slope in slopes.items())
        for name in fields
    }


def _evaluator(point: dict[Symbol, Expr], definitions: dict[Symbol, Expr]) -> Callable[[Expr], Expr]:
    """Values to 80 digits, from the leaves up: evalf takes exponential time on nested functions."""

    @cache
    def value(f: Expr) -> Expr:
        if f in definitions:
            return value(definitions[f])
        arguments = [value(argument) for argument in f.args]
        if not (f.is_Add or f.is_Mul) and any((abs(a) - 1e300).is_positive for a in arguments[-1:]):
            return sympy.nan  # The sine of such a number would need all its digits.
        if (f.is_Add or f.is_Mul) and all(a.is_Float for a in arguments):
            return reduce(operator.add if f.is_Add else operator.mul, arguments)
        return (f.func(*arguments) if arguments else point.get(f, f)).evalf(80)

    return value


def holds(lifting: Lifting, fixed: Sequence[Point] = ({}, {})) -> bool:
    """Whether it reproduces g, the forces and the slopes, and conserves its energy, to 25 digits.

    It is tried once for each of `fixed`, with random values for the other symbols.
    """
    g, values = lifting.potential, lifting.variables | lifting.sampled
    pairs = [(lifting.energy, g)]
    for name, force in chain_rule(lifting.energy, lifting.slopes, lifting.fields).items():
        field = symbol(name)
        pairs += [(lifting.forces[name], derivative(g, field)), (force, lifting.forces[name])]
        pairs += [
            (lifting.slopes[w].get(name, sympy.S.Zero), derivative(value, field))
            for w, value in lifting.variables.items()
        ]
    generator = random.Random(0)
    symbols = sorted(g.free_symbols | set(map(symbol, lifting.fields)), key=str)
    for given in fixed:
        point = {s: sympy.Float(given.get(s.name, generator.uniform(0.2, 1)), 80) for s in symbols}
        value = _evaluator(point, values)
        for left, right in pairs:
            a, b = value(left), value(right)
            if not (abs(a - b) - 1e-25 * (1 + abs(b))).is_negative:
                return False
    return True
