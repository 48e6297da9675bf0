"""The liftings of a potential in q alone: exact, sampled and standard."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from typing import Literal

import numpy as np
import sympy
from sympy import Expr, Symbol

from liftrom.arrays import Array, Point, columns_of
from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.bounds import check_smooth, lower_bound
from liftrom.lifting.closure import MAX_VARIABLES, Closure, DoesNotClose, monomials
from liftrom.lifting.forms import equal_forms
from liftrom.lifting.lifting import Lifting, Q, chain_rule, fresh_symbols, holds
from liftrom.lifting.squares import Square, split_quadratic, sum_of_squares
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.separation import summands


def _with_exponentials(potential: Expr) -> Expr:
    """2^q as exp(q log 2)."""
    return potential.replace(
        lambda f: f.is_Pow and not f.base.has(Q) and not f.base.is_nonpositive and f.exp.has(Q),
        lambda f: sympy.exp(f.exp * sympy.log(f.base)),
    )


def _lifting(
    kind: Literal["exact", "sampled", "standard"],
    potential: Expr,
    variables: dict[Symbol, Expr],
    slopes: dict[Symbol, Expr],
    energy: Expr,
    sampled: dict[Symbol, Expr] | None = None,
    force: Expr | None = None,
) -> Lifting:
    by_field = {w: {"q": slope} for w, slope in slopes.items()}
    forces = chain_rule(energy, by_field, ["q"]) if force is None else {"q": force}
    return Lifting(kind, potential, ("q",), variables, by_field, sampled or {}, energy, forces)


def closed_squares(potential: Expr, values: Callable[[Expr], Array]) -> tuple[Expr, list[Square], Closure]:
    """A quadratic, the squares and their closure: with no negative `values` if it can be, and then small."""
    candidates = []
    for form, share in product(equal_forms(_with_exponentials(potential)), (False, True)):
        with suppress(DoesNotClose):
            quadratic, squares = sum_of_squares(form, lambda c: bool(values(c).sum() < 0), share)
            candidates.append((quadratic, squares, Closure([w for _, w in squares], potential)))
    if not candidates:
        raise DoesNotClose
    return min(
        candidates,
        key=lambda found: (any((values(c) < 0).any() for c, _ in found[1]), len(found[2].variables)),
    )


def _exact(potential: Expr, points: Sequence[Point]) -> tuple[Lifting, list[Expr]]:
    def values(c: Expr) -> Array:
        return np.asarray(evaluate(c, columns).real)

    columns = columns_of(points)
    quadratic, squares, closure = closed_squares(potential, values)
    energy = quadratic + sum(c * w**2 for (c, _), w in zip(squares, closure.given, strict=True))
    if not holds(lifting := _lifting("exact", potential, closure.variables, closure.slopes, energy)):
        raise DoesNotClose
    return lifting, [w for c, w in squares if (values(c) < 0).any()]


def _sampled(potential: Expr, points: Sequence[Point]) -> Lifting:
    check_smooth(potential)
    constant = sympy.Add(*(c for c, function in summands(potential, ["q"]) if function == 1))
    square, rest = split_quadratic(varying := potential - constant if constant.is_Number else potential)
    try:
        least = lower_bound(rest, points)
    except InputError:
        square, rest, least = sympy.S.Zero, varying, lower_bound(varying, points)
    shift = max(1, math.ceil(1 - 1.1 * least - 1e-9))
    shift += -shift % 10 ** max(0, len(str(shift)) - 2)  # Up to two significant digits.
    w = next(fresh_symbols("w", potential.free_symbols))
    u = next(fresh_symbols("u", potential.free_symbols))
    root = sympy.sqrt(rest + shift)
    energy = square * Q**2 + w**2 - shift + (potential - varying)
    lifting = _lifting("sampled", potential, {w: root}, {w: u}, energy, {u: rest.diff(Q) / (2 * root)})
    warnings.warn(
        f"This potential's derivatives do not close in {MAX_VARIABLES} variables, so its lifting is "
        f"sampled: the slope of sqrt(g + {shift}) comes from 2r nodes. The lifted energy is still conserved.",
        LiftromWarning,
        stacklevel=4,
    )
    return lifting


def conserving_lifting(potential: Expr, points: Sequence[Point]) -> tuple[Lifting, list[Expr]]:
    """Exact where the derivatives close, and sampled otherwise. With it, the roots of negative squares."""
    try:
        return _exact(potential, points)
    except DoesNotClose:
        pass
    if not holds(lifting := _sampled(potential, points)):
        raise InputError(
            "it has no lifting: the sampled one fails its check, so it cannot be evaluated reliably."
        )
    return lifting, []


def force_lifting(potential: Expr) -> Lifting:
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
        lifting = _lifting("standard", potential, closure.variables, closure.slopes, energy, force=force)
        if holds(lifting):
            return lifting
    except DoesNotClose:
        pass
    raise InputError(
        f"it has no standard lifting: its derivatives do not close in {MAX_VARIABLES} variables. Use lifted."
    )
