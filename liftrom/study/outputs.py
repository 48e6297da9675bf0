"""One entry of [outputs], with its expression made real and its positions listed."""

from collections.abc import Collection
from typing import Annotated, Any, Self, get_args

import numpy as np
import sympy
from pydantic import Field, PlainValidator, ValidationInfo, model_validator
from sympy import Expr

from liftrom.equations.outputs import OutputKind
from liftrom.spaces.elements import interpolation_at
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.study.messages import quote
from liftrom.study.values import (
    NAME,
    OF_COMPLEX,
    Number,
    OneOrMore,
    Refusal,
    Scope,
    Table,
    scope_of,
    to_expression,
    to_number,
    whole,
)
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.expressions import parse_expression

KINDS: tuple[OutputKind, ...] = get_args(OutputKind)
MAX_POSITIONS = 2000
Position = tuple[float, ...]


def parts_of(name: str) -> tuple[str, str]:
    """The names that stand for the parts of a complex field or slope, until the equation names them."""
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
    """An expression in complex fields, as one in their real and imaginary parts.

    The parts go into the text: symbols are real, so SymPy would turn abs(psi)**2 into psi**2.
    """
    slopes = [slope for slope, (field, _) in scope.slopes.items() if field in scope.complex_fields]
    parts = {
        name: parts_of(name) for name in (*scope.complex_fields, *slopes) if name not in scope.parameters
    }
    spelt = {name: f"({real} + 1j*{imaginary})" for name, (real, imaginary) in parts.items()}
    known = (*names, *scope.parameters, *(part for pair in parts.values() for part in pair))
    text = NAME.sub(
        lambda name: f"({own})" if (own := scope.densities.get(name[0])) else name[0], scope.expanded(text)
    )
    with limited_effort():
        text = NAME.sub(lambda name: spelt.get(name[0], name[0]), text)
        expression = _without_i(parse_expression(text, known, allow_complex=True, derived=True))
    if expression.has(sympy.I):
        raise ValueError("it is complex, but must be real. Use abs(psi), rho, re(psi), im(psi) or arg(psi).")
    return expression


def _quantity(value: Any, info: ValidationInfo) -> Expr:
    scope = scope_of(info)
    names = (*scope.fields, *scope.velocities, *scope.components, *scope.slopes, *scope.places, "t")
    if not scope.complex_fields or not isinstance(value, str):
        return to_expression(value, scope, names)
    # For the names and the limits, which the second reading does not check.
    to_expression(OF_COMPLEX.sub("sin", value), scope, (*names, *scope.densities), allow_complex=True)
    return _in_real_parts(value, names, scope)


Quantity = Annotated[Expr, PlainValidator(_quantity)]


class LineTable(Table):
    """Evenly spaced positions with both ends, as in { from = [0, 20], to = [1000, 20], count = 101 }."""

    first: OneOrMore[Number] = Field(alias="from")
    to: OneOrMore[Number]
    count: Annotated[int, whole(2)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.to) != len(self.first):
            cause = f"it has {len(self.to)} numbers, but from has {len(self.first)}."
            raise Refusal("to", f"{cause} Give one for each axis in both.")
        if self.to == self.first:
            raise Refusal("to", "it is the same position as from. Give the other end of the line.")
        _check_count(self.count)
        return self


def _check_count(count: int) -> None:
    if count > MAX_POSITIONS:
        raise ValueError(
            f"that is {count:,} positions, and the limit is {MAX_POSITIONS:,}. Give fewer of them."
        )


def _numbers(value: Any) -> Position:
    if value == []:
        raise ValueError("the list is empty. Give at least one value.")
    return tuple(map(to_number, value if isinstance(value, list | tuple) else [value]))


def _at(value: Any) -> Position | list[Position]:
    """Plain numbers give a tuple. A line, or a list of lists, gives a list of positions."""
    if isinstance(value, dict):
        line = LineTable.model_validate(value)
        with np.errstate(all="ignore"):  # What is not finite is refused as outside the space.
            return list(map(tuple, np.linspace(line.first, line.to, line.count).tolist()))
    if not isinstance(value, list | tuple):
        return _numbers(value)
    _check_count(len(value))
    nested = [isinstance(item, list | tuple) for item in value]
    if any(nested) and not all(nested):
        raise ValueError(f"{quote(value)} mixes numbers and lists. Write positions as in [[0, 1], [2, 1]].")
    return list(map(_numbers, value)) if any(nested) else _numbers(value)


def _check_position(at: Position, space: Space) -> None:
    if not (axes := space.axis_names):
        if len(at) != 1 or not at[0].is_integer() or not 0 <= at[0] < space.size:
            way_out = f"Give a node from 0 to {space.size - 1}, or [matrices] coordinates."
            raise ValueError(f"the nodes have no positions. {way_out}")
        return
    if len(at) != len(axes):
        raise ValueError(f"it has {len(at)} numbers. Give one for each of {', '.join(axes)}.")
    if not isinstance(space, Grid) and space.assembled:
        interpolation_at(space.body, np.array([at]))
        return
    if isinstance(space, Grid):
        bounds = [(axis.low, axis.high, 0.0) for axis in space.axes]
    else:  # A mesh may leave out its fixed ends.
        bounds = [(x.min(), x.max(), np.ptp(x) / space.size ** (1 / len(axes))) for x in space.positions.T]
    for axis, x, (low, high, slack) in zip(axes, at, bounds, strict=True):
        if not low - 2 * slack <= x <= high + 2 * slack:
            raise ValueError(f"{axis} = {x:g} is outside [{low:g}, {high:g}]. Give a position inside.")


class OutputTable(Table):
    """An entry of [outputs]. Exactly one of the four kinds is set."""

    value: Quantity | None = None
    integral: Quantity | None = None
    max: Quantity | None = None
    min: Quantity | None = None
    at: Annotated[Position | list[Position], PlainValidator(_at)] | None = None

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

    def positions(self, name: str, space: Space, taken: Collection[str]) -> dict[int | None, Position | None]:
        """The position of each of the output's rows, by its place in a list, which is None without a list.

        It raises a ValueError for a position outside the space, or if a list needs a name that is `taken`.
        """
        at = self.at
        if isinstance(at, tuple) and len(at) > 1 >= len(space.axis_names):  # Each number is a position.
            at = [(x,) for x in at]
        if not isinstance(at, list):
            if at is not None:
                _check_position(at, space)
            return {None: at}
        for suffix in ("position", *(space.axis_names or ["node"])):
            if (needed := f"{name}_{suffix}") in taken:
                raise ValueError(
                    f"its positions need the name {needed}, which is taken. Rename one of the two."
                )
        for place, position in enumerate(at):
            try:
                _check_position(position, space)
            except ValueError as error:
                raise ValueError(f"position #{place + 1}: {error}") from None
        return dict(enumerate(at))
