"""Expressions as sums of products of a function of some symbols with a function of the others."""

from collections.abc import Collection
from functools import reduce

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
    return {f: S.One} if parts is None else parts


def summands(f: Expr, names: Collection[str]) -> list[tuple[Expr, Expr]]:
    """Each term as a coefficient and a function of `names`. Only factors free of them are multiplied in."""
    symbols, found = [s for s in f.free_symbols if s.name in names], []
    for term in sympy.Add.make_args(f):
        coefficient, function = term.as_independent(*symbols, as_Add=False) if symbols else (term, S.One)
        inner = summands(function, names) if function.is_Add else [(S.One, function)]
        found += [(coefficient * c, part) for c, part in inner]
    return found
