"""Waves. Each field u obeys

density (u_tt + damping u_t)
    = div(density wave_speed² grad u) + div(viscosity grad u_t) - δ(∫potential)/δu + source
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sympy import Expr, S

from liftrom.equations.statement import Condition, Equation, Given, Pair
from liftrom.symbolic.expressions import format_expression


@dataclass(frozen=True)
class WaveField:
    name: str = "q"
    velocity: str = "p"
    wave_speed: Expr = S.One
    damping: Expr = S.Zero
    source: Expr = S.Zero
    given: tuple[Given, ...] = ()
    """The mesh's own matrices and loads. If stiffnesses are among them, those add up to its K."""
    density: Expr = S.One
    viscosity: Expr = S.Zero

    @property
    def impedance(self) -> Expr:
        """The impedance of an absorbing end, at which u_t + wave_speed ∂u/∂n = 0."""
        return self.density * self.wave_speed


def waves(
    potential: Expr,
    fields: Sequence[WaveField] = (WaveField(),),
    slopes: Mapping[str, str] | None = None,
    conditions: Sequence[Condition] = (),
) -> Equation:
    pairs, gradients = [], {}
    for u in fields:
        modulus, stiffnesses = u.density * u.wave_speed**2, [p for p in u.given if p.role == "stiffness"]
        given = [replace(p, coefficient=modulus * p.coefficient) if p in stiffnesses else p for p in u.given]
        if u.viscosity != 0:
            given += [
                replace(p, role="damping", coefficient=u.viscosity * p.coefficient) for p in stiffnesses
            ]
        pair = Pair(
            u.name, u.velocity, damping=u.damping, source=u.source, given=tuple(given), density=u.density
        )
        pairs.append(pair if stiffnesses else replace(pair, viscosity=u.viscosity))
        gradients[u.name] = S.Zero if stiffnesses else modulus
    speed = fields[0].wave_speed
    plain = list(fields) == [WaveField(wave_speed=speed)] and not (slopes or conditions)
    identity = {"potential": format_expression(potential), "wave_speed": format_expression(speed)}
    return Equation(
        "wave",
        tuple(pairs),
        gradients,
        potential,
        slopes or {},
        tuple(conditions),
        identity=identity if plain else None,
    )
