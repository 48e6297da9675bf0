"""A lifting in words."""

from sympy import Add, Expr

from liftrom.lifting.lifting import Lifting
from liftrom.symbolic.expressions import format_expression, symbol


def _text(expression: Expr) -> str:
    return format_expression(expression).replace("**", "^")


def _plus(expression: Expr) -> str:
    text = _text(expression)
    return "" if expression == 0 else f" - {text[1:]}" if text.startswith("-") else f" + {text}"


def _rates(lifting: Lifting, rate_of: dict[str, str]) -> list[str]:
    return [
        f"  {w}' = {_text(Add(*(slope * symbol(rate_of[name]) for name, slope in slopes.items())))}"
        for w, slopes in lifting.slopes.items()
    ]


def describe_lifting(lifting: Lifting) -> str:
    fields = ", ".join(lifting.fields)
    lines = [f"{lifting.kind.capitalize()} lifting of g({fields}) = {_text(lifting.potential)}", "Variables"]
    lines += [f"  {w} = {_text(value)}" for w, value in lifting.variables.items()] or [
        "  none: g is quadratic"
    ]
    lines += [f"  {u} = {_text(value)}, interpolated from 2r nodes" for u, value in lifting.sampled.items()]
    if lifting.fields == ("q",):
        lines += [
            "Equations, with D the discrete Laplacian, and products taken node by node",
            "  q' = p",
            f"  p' = D q{_plus(-lifting.forces['q'])}",
            *_rates(lifting, {"q": "p"}),
        ]
        return "\n".join([*lines, "Energy", f"  E = p.p/2 - q.D q/2 + sum({_text(lifting.energy)})"])
    if rates := _rates(lifting, {name: f"{name}_t" for name in lifting.fields}):
        lines += ["Rates, with products taken node by node", *rates]
    lines += ["Forces", *(f"  dg/d{name} = {_text(force)}" for name, force in lifting.forces.items())]
    return "\n".join([*lines, "The potential's part of the energy", f"  sum({_text(lifting.energy)})"])
