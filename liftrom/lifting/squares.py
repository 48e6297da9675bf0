"""A potential as a quadratic in q plus a sum of c × w(q)², with few and smooth w."""

from collections.abc import Callable

import sympy
from sympy import Expr

from liftrom.lifting.closure import DoesNotClose, monomials
from liftrom.lifting.lifting import Q
from liftrom.symbolic.separation import summands

Square = tuple[Expr, Expr]
"""c and w"""


def split_quadratic(potential: Expr) -> tuple[Expr, Expr]:
    """a and the rest, for g = a q² + rest. Only plain q² terms count."""
    terms = list(summands(potential, ["q"]))
    if not (plain := [c for c, function in terms if function == Q**2]):
        return sympy.S.Zero, potential
    return sympy.Add(*plain), sympy.Add(*(c * function for c, function in terms if function != Q**2))


def square_root(product: Expr) -> tuple[Expr, list[Expr]]:
    """s and the factors left over, for product = s² × those. Unlike sqrt, it takes no absolute value."""
    root, odd = sympy.S.One, list[Expr]()
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if isinstance(factor, sympy.exp):
            root *= sympy.exp(factor.args[0] / 2)
        elif factor != 1:
            if not (power.is_Integer and power > 0):
                raise DoesNotClose
            root, odd = root * base ** (power // 2), odd + [base] * int(power % 2)
    return root, odd


def _monomial_squares(
    c: Expr, monomial: Expr, is_negative: Callable[[Expr], bool], share: bool
) -> list[Square]:
    s, odd = square_root(monomial)
    if not odd:
        return [(c, s)]
    if len(odd) == 1 and odd[0] != Q:
        half = odd[0].args[0] / 2
        if isinstance(odd[0], sympy.cosh):
            return [(2 * c, s * sympy.sinh(half)), (c, s)]
        if not isinstance(odd[0], sympy.sinh):
            # Of the two half-angle forms, the one whose square has a positive coefficient.
            half -= sympy.pi / 4 * int(isinstance(odd[0], sympy.sin))
            return (
                [(-2 * c, s * sympy.sin(half)), (c, s)]
                if is_negative(c)
                else [(2 * c, s * sympy.cos(half)), (-c, s)]
            )
    left, right = s * sympy.Mul(*odd[::2]), s * sympy.Mul(*odd[1::2])
    if share:
        sign = -1 if is_negative(c) else 1
        return [(sign * c / 2, left + sign * right), (-sign * c / 2, left), (-sign * c / 2, right)]
    return [(c / 4, left + right), (-c / 4, left - right)]


def _complete_square(parts: dict[Expr, Expr]) -> list[Square]:
    """Take c h² out of the polynomial part, to match its leading powers, dividing by no parameter."""
    powers = {int(sympy.degree(m, Q)): c for m, c in parts.items() if m.is_polynomial(Q)}
    degree = max(powers, default=0)
    if degree < 4 or degree % 2 or degree > 24:
        return []
    lead, half = powers[degree], degree // 2
    h = Q**half
    for power in range(half - 1, 0, -1):
        ratio = powers.get(half + power, sympy.S.Zero) / lead
        if not ratio.is_number:
            return []
        h += (ratio - monomials(h**2).get(Q ** (half + power), 0)) / 2 * Q**power
    for monomial, c in monomials(h**2).items():
        parts[monomial] = parts.get(monomial, 0) - lead * c
        if parts[monomial] == 0:
            del parts[monomial]
    return [(lead, h), *_complete_square(parts)]


def sum_of_squares(
    potential: Expr, is_negative: Callable[[Expr], bool], share: bool
) -> tuple[Expr, list[Square]]:
    """The quadratic, and the squares.

    A product u v is ((u + v)² - (u - v)²)/4, or to `share` squares with other terms, ((u + v)² - u² - v²)/2.
    """
    squares, rest = list[Square](), sympy.S.Zero
    for c, function in summands(potential, ["q"]):
        monomials(function)  # Raises if it is not of a kind that closes.
        root, odd = square_root(function)
        if not odd and len(monomials(root)) > 1:  # Such as (q² - 1)²: the user's own square is the best.
            squares.append((c, root))
        else:
            rest += c * function
    parts = monomials(rest)
    squares += _complete_square(parts)
    quadratic = sympy.Add(*(parts.pop(monomial, 0) * monomial for monomial in (sympy.S.One, Q, Q**2)))
    for monomial, c in parts.items():
        squares += _monomial_squares(c, monomial, is_negative, share)
    merged: dict[Expr, Expr] = {}
    for c, w in squares:
        if set(monomials(w)) <= {1, Q}:
            quadratic += sympy.Add(*(c * factor * monomial for monomial, factor in monomials(w**2).items()))
        else:
            merged[w] = merged.get(w, 0) + c
    return quadratic, [(c, w) for w, c in merged.items() if c != 0]
