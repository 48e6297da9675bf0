"""Nonlinear Schrödinger: i psi_t = -dispersion Δpsi + (∂potential/∂rho) psi, with rho = |psi|²."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from liftrom.equations.statement import Condition, Equation, Given, Pair
from liftrom.symbolic.expressions import symbol


def schrodinger(
    potential: Expr,
    dispersion: Expr | Mapping[str, Expr] = S.One,
    conditions: Sequence[Condition] = (),
    stiffnesses: Sequence[Given] = (),
) -> Equation:
    """The equation of psi or, if `dispersion` is a table, of the components that it names.

    The potential holds rho_a = |a|² for a component a, and rho for their sum. The conditions are those of
    the complex fields. Given `stiffnesses` add up to the mesh's K.
    """
    dispersions = dispersion if isinstance(dispersion, Mapping) else {"psi": dispersion}
    parts = {name: (f"{name}_real", f"{name}_imag") for name in dispersions}
    densities = {symbol(f"rho_{name}"): symbol(u) ** 2 + symbol(v) ** 2 for name, (u, v) in parts.items()}
    total, pairs, gradients = {symbol("rho"): sum(densities.values())}, [], dict[str, Expr]()
    for name, own in dispersions.items():
        given = tuple(replace(part, coefficient=2 * own * part.coefficient) for part in stiffnesses)
        pairs.append(Pair(*parts[name], S.Half, velocity=False, given=given))
        gradients |= dict.fromkeys(parts[name], S.Zero if given else 2 * own)
    return Equation(
        "schrodinger",
        tuple(pairs),
        gradients,
        potential.xreplace(densities | total if isinstance(dispersion, Mapping) else total),
        conditions=tuple(
            replace(condition, field=name, value=part(condition.value))
            for condition in conditions
            for name, part in zip(parts[condition.field], (sympy.re, sympy.im), strict=True)
        ),
        complex_fields=parts,
        mass=tuple(gradients),
    )
