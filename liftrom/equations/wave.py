"""The wave equation q'' = wave_speed² Δq - g'(q)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import sympy
from sympy import Expr

from liftrom.arrays import Array
from liftrom.equations.former import STATE_BASIS, Field, System, Term
from liftrom.equations.statement import Equation
from liftrom.equations.waves import WaveField, waves
from liftrom.lifting.lifting import Lifting
from liftrom.lifting.squares import split_quadratic
from liftrom.spaces.space import Space
from liftrom.symbolic.expressions import symbol

_Q, _P = symbol("q"), symbol("p")


@dataclass(frozen=True)
class Wave:
    potential: Expr
    wave_speed: Expr = sympy.S.One

    name: ClassVar[str] = "wave"
    fields: ClassVar[tuple[str, ...]] = ("q", "p")
    measured: ClassVar[dict[str, tuple[str, ...]]] = {"q": ("q",), "p": ("p",)}
    """What errors are reported for: a real field, or the two parts of a complex one."""
    shown: ClassVar[dict[str, tuple[str, ...]]] = measured
    starts: ClassVar[dict[str, type]] = {"q0": float, "p0": float}

    @staticmethod
    def state(starts: Mapping[str, Array], _space: Space) -> Array:
        return np.stack([starts["q0"], starts["p0"]])

    @property
    def statement(self) -> Equation:
        return waves(self.potential, [WaveField(wave_speed=self.wave_speed)])

    def _linear_system(self) -> System:
        half = sympy.S.Half
        return System(
            fields={"q": Field(STATE_BASIS, _Q), "p": Field(STATE_BASIS, _P)},
            rates={
                "q": (Term(sympy.S.One, ("p",), "mass"),),
                "p": (Term(-(self.wave_speed**2), ("q",), "stiffness"),),
            },
            energy=(Term(half, ("p", "p"), "mass"), Term(half * self.wave_speed**2, ("q", "q"), "stiffness")),
            nodal_energy=self.potential,
        )

    def system(self) -> System:
        """The equation as it stands. A plain q² term of the potential joins the linear part."""
        linear, (square, rest) = self._linear_system(), split_quadratic(self.potential)
        rates = linear.rates | {"p": linear.rates["p"] + _terms(-2 * square * _Q, [_Q])}
        force = rest.diff(_Q)
        return replace(linear, rates=rates, nodal_rates={"p": -force} if force != 0 else {})

    def lifted_system(self, lifting: Lifting) -> System:
        """p' = D q - force and w' = slope × p, with a basis for each auxiliary variable."""
        linear = self._linear_system()
        variables = [_Q, *lifting.variables, *lifting.sampled]
        fields = {w.name: Field(w.name, value) for w, value in lifting.variables.items()}
        fields |= {u.name: Field(u.name, value, sampled=True) for u, value in lifting.sampled.items()}
        slopes = {w.name: _terms(slope["q"], variables) for w, slope in lifting.slopes.items()}
        energy = _terms(lifting.energy, variables)
        if lifting.kind == "standard":
            forces = _terms(-lifting.forces["q"], variables)
        else:
            forces = tuple(force for term in energy for force in _forces(term, slopes))
        rates = {w: tuple(replace(t, fields=(*t.fields, "p")) for t in slope) for w, slope in slopes.items()}
        rates = linear.rates | {"p": linear.rates["p"] + forces} | rates
        return replace(linear, fields=linear.fields | fields, rates=rates, lifted_energy=energy)


def _terms(polynomial: Expr, variables: list[sympy.Symbol]) -> tuple[Term, ...]:
    return tuple(
        Term(factor, tuple(v.name for v, power in zip(variables, powers, strict=True) for _ in range(power)))
        for powers, factor in sympy.Poly(polynomial, *variables, domain="EX").terms()
        if factor != 0
    )


def _forces(energy: Term, slopes: dict[str, tuple[Term, ...]]) -> list[Term]:
    """Minus the derivative of c, c q, c q² or c w², with the slope of w as the factor to freeze.

    w' = slope × p freezes the same factor, and so the two terms exchange energy exactly.
    """
    if not energy.fields:
        return []
    variable, *rest = energy.fields
    factor = -len(energy.fields) * energy.coefficient
    slope = slopes.get(variable, (Term(sympy.S.One, ()),))
    return [Term(factor * term.coefficient, (*term.fields, *rest)) for term in slope]
