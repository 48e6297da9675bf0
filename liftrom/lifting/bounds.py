"""Whether a potential is smooth and bounded below, judged from its form and from samples."""

import math
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr

from liftrom.arrays import Point, describe_point
from liftrom.errors import InputError
from liftrom.lifting.lifting import Q
from liftrom.symbolic.evaluation import evaluate

_NEAR, _FAR, _MOST_POINTS = 20, 1e4, 200
_HALF = np.concatenate([np.linspace(0, _NEAR, 2001), np.geomspace(_NEAR, _FAR**2, 1000)])
_SAMPLES = np.concatenate([-_HALF[:0:-1], _HALF])
_KINKED = (sympy.sign, sympy.Heaviside, sympy.Min, sympy.Max, sympy.atan2)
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


def lower_bound(g: Expr, points: Sequence[Point]) -> float:
    """The least value over q and the points."""
    least, near = math.inf, abs(_SAMPLES) <= _NEAR
    denominators = [power.base for power in g.atoms(sympy.Pow) if power.exp.is_negative and power.base.has(Q)]
    for point in points[:: -(-len(points) // _MOST_POINTS)]:
        where = f" for {describe_point(point)}" if point else ""
        values = evaluate(g, {**point, "q": _SAMPLES})
        # Far out, overflow is no fault of the potential's.
        if (
            bad := near
            & (np.isnan(values) | (np.imag(values) != 0) | (np.isinf(values) & (abs(_SAMPLES) <= 2)))
        ).any():
            q = _SAMPLES[bad][abs(_SAMPLES[bad]).argmin()]
            raise InputError(f"it has no lifting, since it is not finite and real at q = {q:g}{where}.")
        for denominator in denominators:
            if np.nanmin(below := evaluate(denominator, {**point, "q": _SAMPLES})) < 0 < np.nanmax(below):
                raise InputError(f"it has no lifting, since it is not smooth where {denominator} = 0{where}.")
        inner, lowest = np.nanmin(values.real[abs(_SAMPLES) <= _FAR]), np.nanmin(values.real)
        if not np.isfinite(lowest) or inner - lowest > 0.1 * (
            abs(inner) + abs(values[len(_HALF) - 1] - inner)
        ):
            raise InputError(
                f"it has no lifting: its derivatives do not close, and it is not bounded below{where}."
            )
        least = min(least, float(lowest))
    return least
