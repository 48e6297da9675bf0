"""A lifting in words."""

from sympy import Expr

from liftrom.lifting.lifting import Lifting
from liftrom.symbolic.expressions import format_expression, symbol


def _text(expression: Expr) -> str:
    return format_expression(expression).replace("**", "^")


def _plus(expression: Expr) -> str:
    text = _text(expression)
    return "" if expression == 0 else f" - {text[1:]}" if text.startswith("-") else f" + {text}"


def describe_lifting(lifting: Lifting) -> str:
    lines = [f"{lifting.kind.capitalize()} lifting of g(q) = {_text(lifting.potential)}", "Variables"]
    lines += [f"  {w} = {_text(value)}" for w, value in lifting.variables.items()] or [
        "  none: g is quadratic"
    ]
    lines += [f"  {u} = {_text(value)}, interpolated from 2r nodes" for u, value in lifting.sampled.items()]
    lines += [
        "Equations, with D the discrete Laplacian, and products taken node by node",
        "  q' = p",
        f"  p' = D q{_plus(-lifting.force)}",
    ]
    lines += [f"  {w}' = {_text(slope * symbol('p'))}" for w, slope in lifting.slopes.items()]
    return "\n".join([*lines, "Energy", f"  E = p.p/2 - q.D q/2 + sum({_text(lifting.energy)})"])
