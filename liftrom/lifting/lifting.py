"""A lifting: auxiliary variables in which the potential is quadratic."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Literal

import sympy
from sympy import Expr, Symbol

from liftrom.arrays import Point, for_point
from liftrom.errors import InputError
from liftrom.symbolic.expressions import symbol

Q = symbol("q")


@dataclass(frozen=True)
class Lifting:
    kind: Literal["exact", "sampled", "standard"]
    potential: Expr
    variables: dict[Symbol, Expr]
    """Each w as a function of q and the parameters."""
    slopes: dict[Symbol, Expr]
    """dw/dq, affine in q, the variables and the sampled symbols."""
    sampled: dict[Symbol, Expr]
    """Slopes that are interpolated, since no finite set of variables closes them."""
    energy: Expr
    """The potential, of degree two at most in q and the variables."""
    force: Expr
    """g'"""


def not_finite(q: float, point: Point) -> InputError:
    return InputError(
        f"it has no lifting, since it is not finite and real at q = {q:g}{for_point(point)}. If that is only "
        "0/0 or log(0), move it off the axis, as in log(q^2 + 1e-9). If it is an overflow, rescale q."
    )


def fresh_symbols(letter: str, potential: Expr) -> Iterator[Symbol]:
    return (w for w in (symbol(f"{letter}{n}") for n in count(1)) if w not in potential.free_symbols)


def chain_rule(energy: Expr, slopes: dict[Symbol, Expr]) -> Expr:
    return energy.diff(Q) + sum(energy.diff(w) * slope for w, slope in slopes.items())


def _evaluator(point: dict[Symbol, Expr], definitions: dict[Symbol, Expr]) -> Callable[[Expr], Expr]:
    """Values to 80 digits, from the leaves up: evalf takes exponential time on nested functions."""

    @cache
    def value(f: Expr) -> Expr:
        if f in definitions:
            return value(definitions[f])
        arguments = [value(argument) for argument in f.args]
        if not (f.is_Add or f.is_Mul) and any((abs(a) - 1e300).is_positive for a in arguments[-1:]):
            return sympy.nan  # The sine of such a number would need all its digits.
        return (f.func(*arguments) if arguments else point.get(f, f)).evalf(80)

    return value


def holds(lifting: Lifting) -> bool:
    """Whether it reproduces g, g' and the slopes, and conserves its energy, to 25 digits at random points."""
    g, values = lifting.potential, lifting.variables | lifting.sampled
    pairs = [
        (lifting.energy, g),
        (lifting.force, g.diff(Q)),
        (chain_rule(lifting.energy, lifting.slopes), lifting.force),
    ]
    pairs += [(lifting.slopes[w], value.diff(Q)) for w, value in lifting.variables.items()]
    generator = random.Random(0)
    for _ in range(2):
        point = {s: sympy.Float(generator.uniform(0.2, 1), 80) for s in sorted(g.free_symbols | {Q}, key=str)}
        value = _evaluator(point, values)
        for left, right in pairs:
            a, b = value(left), value(right)
            if not (abs(a - b) - 1e-25 * (1 + abs(b))).is_negative:
                return False
    return True
