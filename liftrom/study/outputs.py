"""One entry of [outputs], with its expression made real."""

import re
from typing import Annotated, Any, Self, get_args

import sympy
from pydantic import PlainValidator, ValidationInfo, model_validator
from sympy import Expr

from liftrom.equations.outputs import OutputKind
from liftrom.study.values import NAME, Number, OneOrMore, Refusal, Scope, Table, scope_of, to_expression
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.expressions import parse_expression

KINDS: tuple[OutputKind, ...] = get_args(OutputKind)
_OF_COMPLEX = re.compile(r"\b(re|im|arg)(?=\s*\()", re.IGNORECASE)


def parts_of(name: str) -> tuple[str, str]:
    """What stands for the parts of a complex field or slope, until the equation names them."""
    return f"{name}_real_", f"{name}_imag_"


def _real_if_it_is(value: Expr) -> Expr:
    real, imaginary = value.as_real_imag()
    return real if sympy.expand(imaginary) == 0 else value


def _without_i(value: Expr) -> Expr:
    if not value.has(sympy.I) or not value.args:
        return value
    if value.func in (sympy.Abs, sympy.arg):
        real, imaginary = value.args[0].as_real_imag()
        return sympy.sqrt(real**2 + imaginary**2) if value.func is sympy.Abs else sympy.atan2(imaginary, real)
    value = value.func(*map(_without_i, value.args))
    return _real_if_it_is(value) if value.has(sympy.I) else value


def _in_real_parts(text: str, names: tuple[str, ...], scope: Scope) -> Expr:
    """The parts go into the text: symbols are real, so SymPy would turn abs(psi)**2 into psi**2."""
    slopes = [slope for slope, (field, _) in scope.slopes.items() if field in scope.complex_fields]
    parts = {
        name: parts_of(name) for name in (*scope.complex_fields, *slopes) if name not in scope.parameters
    }
    spelt = {name: f"({real} + 1j*{imaginary})" for name, (real, imaginary) in parts.items()}
    if "rho" not in scope.parameters:
        spelt["rho"] = "({}**2 + {}**2)".format(*parts_of("psi"))
    known = (*names, *scope.parameters, *parts_of("psi"), *(part for pair in parts.values() for part in pair))
    with limited_effort():
        text = NAME.sub(lambda name: spelt.get(name[0], name[0]), text)
        expression = _without_i(parse_expression(text, known, allow_complex=True, derived=True))
    if expression.has(sympy.I):
        raise ValueError("it is complex, but must be real. Use abs(psi), rho, re(psi), im(psi) or arg(psi).")
    return expression


def _quantity(value: Any, info: ValidationInfo) -> Expr:
    scope = scope_of(info)
    names = (*scope.fields, *scope.velocities, *scope.slopes, *scope.axes, "t")
    if not scope.complex_fields or not isinstance(value, str):
        return to_expression(value, scope, names)
    # For the names and the limits, which the second reading does not check.
    to_expression(_OF_COMPLEX.sub("sin", value), scope, (*names, "rho"), allow_complex=True)
    return _in_real_parts(value, names, scope)


Quantity = Annotated[Expr, PlainValidator(_quantity)]


class OutputTable(Table):
    """Exactly one of the kinds is set."""

    value: Quantity | None = None
    integral: Quantity | None = None
    max: Quantity | None = None
    min: Quantity | None = None
    at: OneOrMore[Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise ValueError('needs exactly one of value, integral, max and min, as in { max = "abs(q)" }.')
        if self.kind == "value" and self.at is None:
            raise Refusal("at", "missing. Say where the value is taken, as in at = [0].")
        if self.kind != "value" and self.at is not None:
            raise Refusal("at", f"{self.kind} is taken over all nodes. Remove at, or ask for a value.")
        return self

    @property
    def kind(self) -> OutputKind:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def expression(self) -> Expr:
        return getattr(self, self.kind)
