"""Equal forms of a potential, which may lift with fewer variables or without a negative square."""

import sympy
from sympy import Expr
from sympy.simplify.fu import TR8

from liftrom.lifting.closure import monomials

_MOST_FACTORS = 6


def _as_harmonics(monomial: Expr) -> Expr:
    """sin q cos q as sin(2q)/2."""
    waves = [
        f for f, n in monomial.as_powers_dict().items() if f.func in (sympy.sin, sympy.cos) for _ in range(n)
    ]
    if not 2 <= len(waves) <= _MOST_FACTORS:
        return monomial
    harmonics = waves[0]
    for wave in waves[1:]:
        harmonics = sympy.Add(*(c * TR8(term * wave) for term, c in monomials(harmonics).items()))
    return monomial / sympy.Mul(*waves) * harmonics


def equal_forms(g: Expr) -> list[Expr]:
    """g itself, then with its products of sines and cosines as sums, then with sinh and cosh as exp too."""
    harmonic = sympy.Add(*(c * _as_harmonics(monomial) for monomial, c in monomials(g).items()))
    return list(dict.fromkeys([g, harmonic, harmonic.rewrite([sympy.sinh, sympy.cosh], sympy.exp)]))
