"""Expressions as sums of products of a function of some symbols with a function of the others."""

from collections.abc import Collection
from functools import reduce
from itertools import pairwise

import sympy
from sympy import Expr, S

from liftrom.symbolic.expressions import names_in

_MOST_TERMS = 16


def _sum(*parts: dict[Expr, Expr]) -> dict[Expr, Expr]:
    total = dict[Expr, Expr]()
    for part in parts:
        for function, coefficient in part.items():
            total[function] = total.get(function, 0) + coefficient
    return {function: coefficient for function, coefficient in total.items() if coefficient != 0}


def _product(left: dict[Expr, Expr], right: dict[Expr, Expr]) -> dict[Expr, Expr]:
    return _sum(*({f * g: a * b} for f, a in left.items() for g, b in right.items()))


def _states(steps: list[Expr]) -> list[tuple[Expr, ...]]:
    """The values that one step can take, or several parallel ones; none for any others."""
    if len(steps) == 1:
        return [(S.Zero,), (S.Half,), (S.One,)]
    (x, *others), sides = sympy.Tuple(*steps).free_symbols, [step.args[0] for step in steps]
    if others or not all(side.diff(x).is_Rational for side in sides):
        return []
    jumps = sorted({-side.subs(x, 0) / side.diff(x) for side in sides})
    places = [jumps[0] - 1, *jumps, *((a + b) / 2 for a, b in pairwise(jumps)), jumps[-1] + 1]
    return [tuple(step.subs(x, place) for step in steps) for place in places]


def _by_layers(f: Expr, names: set[str]) -> dict[Expr, Expr] | None:
    """f as its value in each layer and on each interface, if only steps make it vary with `names`."""
    steps = sorted((step for step in f.atoms(sympy.Heaviside) if names_in(step) <= names), key=str)
    if not steps or names_in(f.xreplace({step: sympy.Dummy() for step in steps})) & names:
        return None
    parts = {}
    for state in _states(steps):
        value = f.xreplace(dict(zip(steps, state, strict=True)))
        if value.has(S.NaN, S.ComplexInfinity, S.ImaginaryUnit):
            return None
        # Each factor is 1 where its step has its value in this state, and 0 at the step's two other values.
        factors = (
            (h - o) / (own - o)
            for h, own in zip(steps, state, strict=True)
            for o in (0, S.Half, 1)
            if o != own
        )
        parts[sympy.Mul(*factors)] = value
    return _sum(parts) if 0 < len(parts) <= _MOST_TERMS else None


def separated(f: Expr, names: Collection[str]) -> dict[Expr, Expr]:
    """f as {function of `names`: its coefficient}. A function keeps what does not separate from it."""
    inside = names_in(f) & set(names)
    if not inside:
        return _sum({S.One: f})
    if inside == names_in(f):
        coefficient, function = f.as_coeff_Mul()
        return {function: coefficient}
    parts = None
    if f.is_Add:
        parts = _sum(*(separated(term, names) for term in f.args))
    elif f.is_Mul or (f.is_Pow and f.exp in (2, 3, 4)):
        factors = [separated(factor, names) for factor in (f.args if f.is_Mul else [f.base] * int(f.exp))]
        if sympy.prod(map(len, factors)) <= _MOST_TERMS:
            parts = reduce(_product, factors)
    elif f.func in (sympy.sin, sympy.cos):
        angles = separated(f.args[0], names)
        if (shift := angles.pop(S.One, 0)) != 0:  # A travelling wave.
            angle = sympy.Add(*(c * function for function, c in angles.items()))
            parts = _sum({sympy.cos(angle): f.func(shift)}, {sympy.sin(angle): f.func(shift + S.Pi / 2)})
    if parts is None or not names_in(*parts) <= set(names):
        parts = _by_layers(f, set(names)) or parts
    return {f: S.One} if parts is None else parts


def summands(f: Expr, names: Collection[str]) -> list[tuple[Expr, Expr]]:
    """Each term as a coefficient and a function of `names`. Only factors free of them are multiplied in."""
    symbols, found = [s for s in f.free_symbols if s.name in names], []
    for term in sympy.Add.make_args(f):
        coefficient, function = term.as_independent(*symbols, as_Add=False) if symbols else (term, S.One)
        inner = summands(function, names) if function.is_Add else [(S.One, function)]
        found += [(coefficient * c, part) for c, part in inner]
    return found
