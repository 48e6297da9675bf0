"""Whether a potential is smooth and bounded below, judged from its form and from samples."""

import math
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr

from liftrom.arrays import Point, columns_of, for_point
from liftrom.errors import InputError
from liftrom.lifting.lifting import Q, not_finite
from liftrom.symbolic.evaluation import evaluate

_NEAR, _FAR, _MOST_POINTS = 20, 1e4, 100
_HALF = np.concatenate([np.linspace(0, _NEAR, 2001), np.geomspace(_NEAR, _FAR**2, 1000)])
_SAMPLES = np.concatenate([-_HALF[:0:-1], _HALF])
_KINKED = (sympy.sign, sympy.Heaviside, sympy.DiracDelta, sympy.Min, sympy.Max, sympy.atan2)
_SINGULAR = (sympy.tan, sympy.cot, sympy.sec, sympy.csc)


def _is_twice_differentiable_modulus(f: Expr) -> bool:
    """|u|^2.5, or |u|³, which SymPy writes as u² |u|."""
    powers = f.as_powers_dict() if f.is_Mul or f.is_Pow else {}
    moduli = [base for base in powers if isinstance(base, sympy.Abs)]
    return bool(moduli) and all((powers[u] + powers.get(u.args[0], 0) - 2).is_positive for u in moduli)


def check_smooth(potential: Expr) -> None:
    tamed = potential.replace(_is_twice_differentiable_modulus, lambda f: f.replace(sympy.Abs, sympy.Id))
    for part in sorted(tamed.atoms(sympy.Abs, *_KINKED, *_SINGULAR), key=str):
        if part.has(Q):
            raise InputError(
                f"it has no lifting, since {part} is not smooth. Replace it with a smooth function."
            )


def _critical_parts(g: Expr) -> list[Expr]:
    """Functions of q at whose zeros g has a pole, a cusp or the end of its domain."""
    parts = {f.base for f in g.atoms(sympy.Pow) if f.exp.is_number and (f.exp - 1).is_negative}
    parts |= {f.args[0] for f in g.atoms(sympy.log, sympy.coth, sympy.csch)}
    parts |= {1 - f.args[0] ** 2 for f in g.atoms(sympy.asin, sympy.acos, sympy.acosh)}
    return sorted((part for part in parts if part.has(Q)), key=str)


def _vanishes(f: Expr, point: Point) -> bool:
    """Whether f crosses zero, or touches it between two samples."""
    values = evaluate(f, {**point, "q": _SAMPLES}).real
    if (values < 0).any() and (values > 0).any():
        return True
    size = abs(values)
    dips = 1 + np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]) & (size[2:] > 0))
    dips = dips[abs(_SAMPLES[dips]) < _NEAR]
    centres = _SAMPLES[dips]
    for width in np.geomspace(1e-2, 1e-12, 6):
        around = centres[:, None] + width * np.linspace(-1, 1, 201)
        centres = around[np.arange(len(dips)), abs(evaluate(f, {**point, "q": around})).argmin(axis=1)]
    return bool((abs(evaluate(f, {**point, "q": centres})) < 1e-14 * size[dips - 1]).any())


def _telling_points(g: Expr, points: Sequence[Point]) -> Sequence[Point]:
    """An even selection of the points, and those at which a few samples of g are lowest."""
    if len(points) <= _MOST_POINTS or not points[0]:
        return points[:_MOST_POINTS]
    columns = {name: values[:, None] for name, values in columns_of(points).items()}
    coarse = evaluate(g, columns | {"q": np.linspace(-_NEAR, _NEAR, 81)}).real
    chosen = {*range(0, len(points), -(-len(points) // _MOST_POINTS)), *coarse.argmin(axis=0).tolist()}
    return [points[index] for index in sorted(chosen)]


def lower_bound(g: Expr, points: Sequence[Point]) -> float:
    """The least value over q and the points."""
    least, near = math.inf, abs(_SAMPLES) <= _NEAR
    critical = _critical_parts(g)
    for point in _telling_points(g, points):
        where = for_point(point)
        values = evaluate(g, {**point, "q": _SAMPLES})
        # Far out, overflow is no fault of the potential's.
        overflows = np.isinf(values) & (abs(_SAMPLES) <= 2)
        if (bad := near & (np.isnan(values) | (np.imag(values) != 0) | overflows)).any():
            raise not_finite(_SAMPLES[bad][abs(_SAMPLES[bad]).argmin()], point)
        for part in critical:
            if _vanishes(part, point):
                raise InputError(f"it has no lifting, since it is not smooth where {part} = 0{where}.")
        # An overflow inside g, as in q² - log(cosh(q)), proves nothing: the trend up to there decides.
        usable = values.real > -np.inf
        reach = min(_FAR, abs(_SAMPLES[~usable]).min(initial=np.inf) / 10)
        inner = values.real[abs(_SAMPLES) <= reach].min()
        lowest = values.real[usable].min()
        if inner - lowest > 0.1 * (abs(inner) + abs(values[len(_HALF) - 1] - inner)):
            raise InputError(
                f"it has no lifting: its derivatives do not close, and it is not bounded below{where}."
            )
        least = min(least, float(lowest))
    return least
