"""The part of a potential that is summed over sites other than the nodes, as terms and a remainder.

A step solves for the terms of degree two, and only predicts the rest. So whatever is quadratic at rest
becomes a term: left on the sites, a stiff energy would need a tiny step.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache

import sympy
from sympy import Expr, S

from liftrom.equations.end_values import added_by_ends, flipped_ends
from liftrom.equations.mesh_values import added_by_fixed_values
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME, Local, Reading, Term
from liftrom.spaces.corners import operator_name
from liftrom.spaces.edges import SLOPE
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.sites import CORNERS, EDGES, POINTS
from liftrom.spaces.space import Space, places_of
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import separated, summands

Polynomial = dict[tuple[str, ...], Expr]
"""The coefficient of each product of symbols."""
_KINKED = (sympy.Abs, sympy.Max, sympy.Min, sympy.Heaviside, sympy.sign, sympy.DiracDelta)


def degree(f: Expr, names: Collection[str]) -> float:
    """The degree of a polynomial in these symbols, without multiplying it out; infinite if it is none."""
    if not names_in(f) & set(names):
        return 0
    if f.is_Add or f.is_Mul:
        degrees = [degree(part, names) for part in f.args]
        return max(degrees) if f.is_Add else sum(degrees)
    if f.is_Pow and f.exp.is_Integer and f.exp > 0:
        return int(f.exp) * degree(f.base, names)
    return 1 if f.is_Symbol else float("inf")


def steady_part(coefficient: Expr, places: Collection[str]) -> tuple[Expr, Expr]:
    """The coefficient as the sum of a part without t, and the rest."""
    if TIME not in names_in(coefficient):
        return coefficient, S.Zero
    steady, rest = S.Zero, S.Zero
    for profile, factor in separated(coefficient, places).items():
        own = (
            S.Zero
            if TIME in names_in(profile)
            else factor.expand(deep=False).as_independent(symbol(TIME), as_Add=True)[0]
        )
        steady, rest = steady + profile * own, rest + profile * (factor.expand(deep=False) - own)
    return steady, rest


def sites_for(equation: Equation, space: Space) -> str:
    """The set of sites for the potential's derivatives. On a line, edges serve slopes at half the cost."""
    if not isinstance(space, Grid):
        return equation.sites or POINTS
    slopes_only = all(len(equation.derivative(name)) == 1 for name in equation.slopes)
    alike = not any(flipped_ends(equation, space, field) for field in equation.fields)
    return EDGES if len(space.axes) == 1 and slopes_only and alike else CORNERS


def _readings(equation: Equation, space: Space, sites: str) -> dict[str, Reading]:
    readings = {name: Reading(name) for name in equation.fields}
    for name, field in equation.slopes.items():
        operator = equation.derivative(name)
        if isinstance(space, Grid):
            operator = (
                SLOPE if sites == EDGES else operator_name(operator, flipped_ends(equation, space, field))
            )
        readings[name] = Reading(field, operator)
    return readings


@lru_cache(maxsize=64)
def _expansion(function: Expr, names: tuple[str, ...]) -> Polynomial:
    """The terms of degree 1 and 2 of Taylor's series about zero; none if it is not smooth there."""
    rest, found = {symbol(name): S.Zero for name in names}, Polynomial()
    for number, name in enumerate(names):
        slope = function.diff(symbol(name))
        found[(name,)] = slope.xreplace(rest)
        for other in names[number:]:
            line = slope.xreplace(rest | {symbol(other): symbol(other)})
            if any(names_in(kink) & set(names) for kink in line.atoms(*_KINKED)):
                return {}
            found[name, other] = line.diff(symbol(other)).xreplace(rest) / (2 if other == name else 1)
    if any(
        c.has(S.NaN, S.ComplexInfinity, S.ImaginaryUnit) or 0 in (p.base for p in c.atoms(sympy.Pow))
        for c in found.values()
    ):
        return {}
    return {product: c for product, c in found.items() if c != 0}


def _has_pole(function: Expr, names: Collection[str]) -> bool:
    poles = [*function.atoms(sympy.log), *(p for p in function.atoms(sympy.Pow) if p.exp.is_negative)]
    return bool(names_in(*poles) & set(names))


def _as_sum(polynomial: Polynomial) -> Expr:
    return sympy.Add(*(c * sympy.Mul(*map(symbol, product)) for product, c in polynomial.items()))


def _split(energy: Expr, names: Collection[str], places: Collection[str], on_grid: bool) -> tuple[Expr, Expr]:
    """The energy as the sum of a polynomial of degree 2 without t, and the remainder."""
    quadratic, remainder = S.Zero, S.Zero
    for coefficient, function in summands(energy, names):
        steady, moving = steady_part(coefficient, places)
        if TIME in names_in(function):
            steady, moving = S.Zero, coefficient
        own = function
        if degree(function, names) > 2:
            series = _expansion(function, tuple(name for name in names if name in names_in(function)))
            sign = steady.as_coeff_Mul()[0]
            # On a hump, or beside the pole of a bond, a field does not stay near zero.
            hump = any(
                p[0] == p[-1] and len(p) == 2 and (sign * c.as_coeff_Mul()[0]).is_negative
                for p, c in series.items()
            )
            own = S.Zero if on_grid and (hump or _has_pole(function, names)) else _as_sum(series)
        quadratic += steady * own
        remainder += steady * (function - own) + moving * function
    return quadratic, remainder


def _products(quadratic: Expr, added: Mapping[str, Expr]) -> Iterator[tuple[tuple[str, ...], Expr]]:
    """The products of a polynomial of degree 2, once each symbol has had something added to it."""
    rest = {symbol(name): S.Zero for name in added}
    yield (), quadratic.xreplace(rest)
    for product, c in _expansion(quadratic, tuple(n for n in added if n in names_in(quadratic))).items():
        yield product, c
        if len(product) == 2:
            yield from [(product[:1], c * added[product[1]]), (product[1:], c * added[product[0]])]
        yield (), c * sympy.Mul(*(added[name] for name in product))


def site_energy(energy: Expr, equation: Equation, space: Space) -> tuple[list[Term], tuple[Local, ...]]:
    """The terms of degree at most 2, and what is left on the sites. An end's value may put t into either."""
    if energy == 0:
        return [], ()
    sites = sites_for(equation, space)
    readings, places = _readings(equation, space, sites), places_of(space, sites)
    added = {
        name: added_by_ends(equation, space, sites, name)
        if isinstance(space, Grid)
        else added_by_fixed_values(equation, space, reading.field, reading.operator)
        for name, reading in readings.items()
    }
    quadratic, remainder = _split(energy, readings, places, isinstance(space, Grid))
    remainder = remainder.xreplace({symbol(name): symbol(name) + value for name, value in added.items()})
    groups = defaultdict[tuple[tuple[str, ...], Expr, Expr], dict[tuple[str, ...], float]](dict)
    for product, coefficient in _products(quadratic, added):
        ordered = sorted((readings[name] for name in product), key=lambda r: equation.fields.index(r.field))
        fields, operators = tuple(r.field for r in ordered), tuple(r.operator for r in ordered)
        orders = {operators, operators[::-1]} if len(set(fields)) == 1 else {operators}
        for profile, factor in separated(coefficient, places).items():
            if product and TIME in names_in(profile):
                remainder += profile * factor * sympy.Mul(*map(symbol, product))
                continue
            for number, rest in (part.as_coeff_Mul() for part in sympy.Add.make_args(factor)):
                group = groups[fields, profile, rest]
                group |= {order: group.get(order, 0) + float(number) / len(orders) for order in orders}
    terms = [
        Term(factor, fields, Form("sites", profile, given=sites, products=products))
        for (fields, profile, factor), group in groups.items()
        if (products := tuple(sorted((c, operators) for operators, c in group.items() if c)))
    ]
    used = {name: reading for name, reading in readings.items() if name in names_in(remainder)}
    return terms, (Local(remainder, used, sites),) if remainder != 0 else ()
