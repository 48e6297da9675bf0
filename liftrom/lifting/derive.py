"""Deriving a lifting from the potential."""

import math
import warnings
from collections.abc import Sequence

import sympy
from sympy import Expr

from liftrom.arrays import Point
from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.bounds import check_smooth, lower_bound
from liftrom.lifting.closure import MAX_VARIABLES, Closure, DoesNotClose, monomials
from liftrom.lifting.lifting import Lifting, Q, chain_rule, fresh_symbols, holds
from liftrom.lifting.squares import sum_of_squares, summands
from liftrom.symbolic.evaluation import evaluate


def split_quadratic(potential: Expr) -> tuple[Expr, Expr]:
    """a and the rest, for g = a q² + rest. Only plain q² terms count."""
    terms = list(summands(potential))
    if not (plain := [c for c, function in terms if function == Q**2]):
        return sympy.S.Zero, potential
    return sympy.Add(*plain), sympy.Add(*(c * function for c, function in terms if function != Q**2))


def _with_exponentials(potential: Expr) -> Expr:
    """2^q as exp(q log 2)."""
    return potential.replace(
        lambda f: f.is_Pow and f.base.is_positive and not f.base.has(Q) and f.exp.has(Q),
        lambda f: sympy.exp(f.exp * sympy.log(f.base)),
    )


def _exact(potential: Expr, points: Sequence[Point]) -> Lifting:
    columns = {name: [point[name] for point in points] for name in points[0]}
    quadratic, squares = sum_of_squares(
        _with_exponentials(potential), lambda c: evaluate(c, columns).real.sum() < 0
    )
    closure = Closure([w for _, w in squares], potential)
    energy = quadratic + sum(c * w**2 for (c, _), w in zip(squares, closure.given, strict=True))
    lifting = Lifting(
        "exact", potential, closure.variables, closure.slopes, {}, energy, chain_rule(energy, closure.slopes)
    )
    if not holds(lifting):
        raise DoesNotClose
    if negative := [f"({w})^2" for c, w in squares if (evaluate(c, columns).real < 0).any()]:
        warnings.warn(
            f"The lifted energy has a negative coefficient on {', '.join(negative)}. "
            "It is still conserved, but it no longer bounds the solution.",
            LiftromWarning,
            stacklevel=3,
        )
    return lifting


def _sampled(potential: Expr, points: Sequence[Point]) -> Lifting:
    check_smooth(potential)
    square, rest = split_quadratic(potential)
    try:
        least = lower_bound(rest, points)
    except InputError:
        square, rest, least = sympy.S.Zero, potential, lower_bound(potential, points)
    shift = max(1, math.ceil(1 - 1.1 * least - 1e-9))
    w, u, root = (
        next(fresh_symbols("w", potential)),
        next(fresh_symbols("u", potential)),
        sympy.sqrt(rest + shift),
    )
    energy = square * Q**2 + w**2 - shift
    lifting = Lifting(
        "sampled",
        potential,
        {w: root},
        {w: u},
        {u: rest.diff(Q) / (2 * root)},
        energy,
        chain_rule(energy, {w: u}),
    )
    warnings.warn(
        f"This potential's derivatives do not close in {MAX_VARIABLES} variables, so its lifting is "
        f"sampled: the slope of sqrt(g + {shift}) comes from 2r nodes. The lifted energy is still conserved.",
        LiftromWarning,
        stacklevel=3,
    )
    return lifting


def derive_lifting(potential: Expr, points: Sequence[Point] = ()) -> Lifting:
    """Exact where the derivatives close, and sampled otherwise. Signs and bounds are judged at the points."""
    names = sorted(symbol.name for symbol in potential.free_symbols - {Q})
    if unset := [name for name in names if not points or name not in points[0]]:
        message = f"Signs and bounds are judged with {', '.join(unset)} = 1."
        warnings.warn(message, LiftromWarning, stacklevel=2)
    points = [{name: point.get(name, 1.0) for name in names} for point in points or [{}]]
    try:
        return _exact(potential, points)
    except DoesNotClose:
        pass
    if not holds(lifting := _sampled(potential, points)):
        raise InputError(
            "it has no lifting: the sampled one fails its check, so it cannot be evaluated reliably."
        )
    return lifting


def standard_lifting(potential: Expr) -> Lifting:
    """The usual lifting, of g' itself. Its projection does not conserve the energy."""
    g = _with_exponentials(potential)
    try:
        closure = Closure([], potential)
        force, energy = closure.affine(g.diff(Q)), sympy.S.Zero
        for monomial, c in monomials(g).items():
            by_q = monomial not in closure.known and monomial / Q in closure.known
            energy += c * (Q * closure.known[monomial / Q] if by_q else closure.affine(monomial))
        if holds(
            lifting := Lifting("standard", potential, closure.variables, closure.slopes, {}, energy, force)
        ):
            return lifting
    except DoesNotClose:
        pass
    raise InputError(
        f"it has no standard lifting: its derivatives do not close in {MAX_VARIABLES} variables. Use lifted."
    )
