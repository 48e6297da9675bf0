"""Nonlinear Schrödinger: i psi_t = -dispersion Δpsi + (∂potential/∂rho) psi, with rho = |psi|²."""

from collections.abc import Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from liftrom.equations.statement import Condition, Equation, Given, Pair
from liftrom.symbolic.expressions import symbol

_REAL, _IMAGINARY = _PARTS = ("psi_real", "psi_imag")


def schrodinger(
    potential: Expr,
    dispersion: Expr = S.One,
    conditions: Sequence[Condition] = (),
    stiffnesses: Sequence[Given] = (),
) -> Equation:
    """The conditions are those of psi, and may be complex. Given `stiffnesses` add up to the mesh's K."""
    density = symbol(_REAL) ** 2 + symbol(_IMAGINARY) ** 2
    given = tuple(replace(part, coefficient=2 * dispersion * part.coefficient) for part in stiffnesses)
    return Equation(
        "schrodinger",
        (Pair(_REAL, _IMAGINARY, S.Half, velocity=False, given=given),),
        gradients=dict.fromkeys(_PARTS, S.Zero if given else 2 * dispersion),
        potential=potential.xreplace({symbol("rho"): density}),
        conditions=tuple(
            replace(condition, field=name, value=part(condition.value))
            for condition in conditions
            for name, part in zip(_PARTS, (sympy.re, sympy.im), strict=True)
        ),
        complex_fields={"psi": _PARTS},
        mass=_PARTS,
    )
