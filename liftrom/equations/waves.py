"""Waves, for each field u: u_tt + damping u_t = div(wave_speed² grad u) - δ(∫potential)/δu + source."""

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
    """If stiffnesses are among them, those add up to the mesh's K."""


def waves(
    potential: Expr,
    fields: Sequence[WaveField] = (WaveField(),),
    slopes: Mapping[str, str] | None = None,
    conditions: Sequence[Condition] = (),
) -> Equation:
    pairs, gradients = [], {}
    for u in fields:
        given = tuple(
            replace(part, coefficient=u.wave_speed**2 * part.coefficient)
            if part.role == "stiffness"
            else part
            for part in u.given
        )
        pairs.append(Pair(u.name, u.velocity, damping=u.damping, source=u.source, given=given))
        gradients[u.name] = S.Zero if any(part.role == "stiffness" for part in given) else u.wave_speed**2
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
