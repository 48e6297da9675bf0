"""Deriving a lifting from the potential."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import sympy
from sympy import Expr

from liftrom.arrays import Point, columns_of
from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.bounds import check_smooth, lower_bound
from liftrom.lifting.closure import MAX_VARIABLES, Closure, DoesNotClose, monomials
from liftrom.lifting.forms import equal_forms
from liftrom.lifting.lifting import Lifting, Q, chain_rule, fresh_symbols, holds, not_finite
from liftrom.lifting.squares import sum_of_squares, summands
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import check_parameter_name


def split_quadratic(potential: Expr) -> tuple[Expr, Expr]:
    """a and the rest, for g = a q² + rest. Only plain q² terms count."""
    terms = list(summands(potential))
    if not (plain := [c for c, function in terms if function == Q**2]):
        return sympy.S.Zero, potential
    return sympy.Add(*plain), sympy.Add(*(c * function for c, function in terms if function != Q**2))


def _with_exponentials(potential: Expr) -> Expr:
    """2^q as exp(q log 2)."""
    return potential.replace(
        lambda f: f.is_Pow and not f.base.has(Q) and not f.base.is_nonpositive and f.exp.has(Q),
        lambda f: sympy.exp(f.exp * sympy.log(f.base)),
    )


def _check_finite(potential: Expr, points: Sequence[Point]) -> None:
    """At rest, which shows a bad coefficient too: 0 × inf is NaN."""
    values = evaluate(potential, columns_of(points) | {"q": np.zeros(len(points))})
    if (bad := ~np.isfinite(values) | (values.imag != 0)).any():
        raise not_finite(0, points[bad.argmax()])


def _exact(potential: Expr, points: Sequence[Point]) -> Lifting:
    columns = columns_of(points)
    candidates = list[tuple[Lifting, list[str]]]()
    for form, share in product(equal_forms(_with_exponentials(potential)), (False, True)):
        with suppress(DoesNotClose):
            quadratic, squares = sum_of_squares(form, lambda c: evaluate(c, columns).real.sum() < 0, share)
            closure = Closure([w for _, w in squares], potential)
            energy = quadratic + sum(c * w**2 for (c, _), w in zip(squares, closure.given, strict=True))
            force = chain_rule(energy, closure.slopes)
            lifting = Lifting("exact", potential, closure.variables, closure.slopes, {}, energy, force)
            negative = [f"({w})^2" for c, w in squares if (evaluate(c, columns).real < 0).any()]
            candidates.append((lifting, negative))
    if not candidates:
        raise DoesNotClose
    lifting, negative = min(candidates, key=lambda found: (bool(found[1]), len(found[0].variables)))
    if not holds(lifting):
        raise DoesNotClose
    if negative:
        warnings.warn(
            f"The lifted energy has a negative coefficient on {', '.join(negative)}. "
            "It is still conserved, but it no longer bounds the solution.",
            LiftromWarning,
            stacklevel=4,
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
    shift += -shift % 10 ** max(0, len(str(shift)) - 2)  # Up to two significant digits.
    w = next(fresh_symbols("w", potential))
    u = next(fresh_symbols("u", potential))
    root = sympy.sqrt(rest + shift)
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
        stacklevel=4,
    )
    return lifting


@limited_effort()
def derive_lifting(potential: Expr, points: Sequence[Point] = ()) -> Lifting:
    """Exact where the derivatives close, and sampled otherwise. Signs and bounds are judged at the points."""
    names = sorted(symbol.name for symbol in potential.free_symbols - {Q})
    for name in names:
        check_parameter_name(name)
    if unset := [name for name in names if not points or name not in points[0]]:
        message = (
            f"Signs and bounds are judged with {', '.join(unset)} = 1. Set other values with --parameter."
        )
        warnings.warn(message, LiftromWarning, stacklevel=3)
    points = [{name: point.get(name, 1.0) for name in names} for point in points or [{}]]
    if not unset:
        _check_finite(potential, points)
    try:
        return _exact(potential, points)
    except DoesNotClose:
        pass
    if not holds(lifting := _sampled(potential, points)):
        raise InputError(
            "it has no lifting: the sampled one fails its check, so it cannot be evaluated reliably."
        )
    return lifting


@limited_effort()
def standard_lifting(potential: Expr) -> Lifting:
    """The usual lifting, of g' itself. Its projection does not conserve the energy."""
    g = _with_exponentials(potential)
    try:
        closure = Closure([], potential)
        force, energy = closure.affine(g.diff(Q)), sympy.S.Zero
        for monomial, c in monomials(g).items():
            by_q = (
                Q in monomial.as_powers_dict() and not closure.spans(monomial) and closure.spans(monomial / Q)
            )
            energy += c * (Q * closure.affine(monomial / Q) if by_q else closure.affine(monomial))
        if holds(
            lifting := Lifting("standard", potential, closure.variables, closure.slopes, {}, energy, force)
        ):
            return lifting
    except DoesNotClose:
        pass
    raise InputError(
        f"it has no standard lifting: its derivatives do not close in {MAX_VARIABLES} variables. Use lifted."
    )
