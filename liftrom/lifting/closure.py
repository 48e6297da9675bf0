"""Closing a set of functions under differentiation.

A monomial is a product of powers of q, and of exp, sin, cos, sinh and cosh of linear arguments.
The derivative of one is a sum of others, and only finitely many ever appear.
"""

import math
from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from liftrom.lifting.lifting import Q, fresh_symbols

MAX_VARIABLES, _MAX_TERMS = 12, 300
_MAX_DEGREE = 2 * (MAX_VARIABLES + 1)
_CLOSED = (sympy.exp, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh)


class DoesNotClose(Exception):
    """No small set of variables is closed under differentiation."""


def _is_linear(argument: Expr) -> bool:
    return argument.is_polynomial(Q) is True and not argument.diff(Q).has(Q)


def _terms_when_expanded(f: Expr) -> int:
    if not f.has(Q) or f == Q or (isinstance(f, _CLOSED) and _is_linear(f.args[0])):
        return 1
    if f.is_Add or (f.is_Mul and sum(factor.has(Q) for factor in f.args) <= _MAX_DEGREE):
        return (sum if f.is_Add else math.prod)(map(_terms_when_expanded, f.args))
    if f.is_Pow and f.exp.is_Integer and f.exp > 0:
        if f.base.is_Add and f.exp > _MAX_DEGREE:  # Its root alone needs too many variables.
            raise DoesNotClose
        return math.comb(min(_terms_when_expanded(f.base), _MAX_TERMS + 1) + int(f.exp) - 1, int(f.exp))
    raise DoesNotClose


def _products(f: Expr, symbols: Sequence[Symbol]) -> list[Expr]:
    # Not sympy.expand: that would also multiply out the coefficients and the arguments.
    if f.free_symbols.isdisjoint(symbols):
        return [f]
    if f.is_Add:
        return [product for term in f.args for product in _products(term, symbols)]
    if f.is_Mul:
        factors = list(f.args)
    elif f.is_Pow and f.base.is_Add and f.exp.is_Integer and f.exp > 0:
        factors = [f.base] * int(f.exp)
    else:
        return [f]
    products = [sympy.S.One]
    for factor in factors:
        terms = _products(factor, symbols)
        products = list(sympy.Add.make_args(sympy.Add(*(a * b for a in products for b in terms))))
    return products


def expanded(f: Expr, symbols: Sequence[Symbol]) -> dict[Expr, Expr]:
    """f as a sum of products of functions of the symbols, each with its coefficient, in a fixed order."""
    found: dict[Expr, Expr] = {}
    for product in _products(f, symbols):
        coefficient, monomial = product.as_independent(*symbols, as_Add=False)
        found[monomial] = found.get(monomial, 0) + coefficient
    return {
        monomial: found[monomial]
        for monomial in sorted(found, key=sympy.default_sort_key)
        if found[monomial] != 0
    }


def monomials(f: Expr) -> dict[Expr, Expr]:
    """f as a sum of monomials in q, each with its coefficient."""
    if _terms_when_expanded(f) > _MAX_TERMS:
        raise DoesNotClose
    return expanded(f, [Q])


class Closure:
    """Variables for the given functions, and as many more as their derivatives need."""

    def __init__(self, functions: Sequence[Expr], potential: Expr) -> None:
        self.variables: dict[Symbol, Expr] = {}
        self.slopes: dict[Symbol, Expr] = {}
        self._solved: dict[Expr, dict[Expr, Expr]] = {}
        """Gaussian elimination: monomials in terms of 1, q, the variables, and monomials solved later."""
        self._names = fresh_symbols("w", potential.free_symbols)
        self.given = [self._add(function) for function in functions]
        self._close()

    def _reduce(self, function: Expr) -> tuple[dict[Expr, Expr], list[Expr]]:
        """A function's coefficients with the solved monomials put in, and the monomials that are left."""
        parts = monomials(function)
        for monomial, solution in self._solved.items():
            if (factor := parts.pop(monomial, 0)) != 0:
                parts |= {part: parts.get(part, 0) + factor * c for part, c in solution.items()}
        parts = {part: c for part, c in parts.items() if c != 0}
        return parts, [part for part in parts if not part.is_Atom]

    def _add(self, function: Expr) -> Symbol:
        if len(self.variables) == MAX_VARIABLES:
            raise DoesNotClose
        self.variables[w := next(self._names)] = function
        parts, left = self._reduce(function)
        # A parameter might be zero, so none is divided by.
        if pivots := [monomial for monomial in left if parts[monomial].is_Rational]:
            pivot = parts.pop(pivots[-1])
            self._solved[pivots[-1]] = {w: 1 / pivot} | {part: -c / pivot for part, c in parts.items()}
        return w

    def spans(self, function: Expr) -> bool:
        """Whether it is affine in q and the variables so far."""
        return not self._reduce(function)[1]

    def _affine(self, function: Expr) -> Expr:
        while left := (reduced := self._reduce(function))[1]:
            self._add(left[0])
        return sympy.Add(*(c * part for part, c in reduced[0].items()))

    def _close(self) -> None:
        while open_variables := [w for w in self.variables if w not in self.slopes]:
            self.slopes[open_variables[0]] = self._affine(self.variables[open_variables[0]].diff(Q))

    def affine(self, function: Expr) -> Expr:
        """The function in q and the variables, with more of them if need be."""
        expression = self._affine(function)
        self._close()
        return expression
