"""The forms of `boundary`, each read into the two ends of every axis."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from sympy import Expr, S

from liftrom.study.messages import quote, suggest
from liftrom.study.values import Scope, to_expression

Kind: TypeAlias = Literal["dirichlet", "neumann", "periodic"]
_KINDS: dict[str, Kind] = {
    "periodic": "periodic",
    "dirichlet": "dirichlet",
    "neumann": "neumann",
    "clamped": "dirichlet",
    "absorbing": "neumann",
}
"""The boundaries that a study can name, each with the kind of end that it is a case of."""


@dataclass(frozen=True)
class AxisEnd:
    name: str
    value: Expr = S.Zero
    """The field's value or slope; or, at the high end of a periodic axis, what it gains over a period."""

    @property
    def kind(self) -> Kind:
        return _KINDS[self.name]


Ends: TypeAlias = tuple[AxisEnd, AxisEnd]
_CENTRE = AxisEnd("neumann")


def layout(low: str, high: str) -> str:
    """An axis's boundary, as a grid names it."""
    return low if low == high else f"{low}-{high}"


def for_each_axis(values: tuple[Any, ...], axes: int) -> tuple[Any, ...]:
    if len(values) not in (1, axes):
        raise ValueError(f"{len(values)} values do not fit a {axes}D domain. Give one, or one for each axis.")
    return values * (axes // len(values))


def to_boundary(value: Any, scope: Scope) -> tuple[Ends, ...]:
    """The ends of each axis, from one form for all axes, or a list with one for each."""
    if scope.on_mesh:
        raise ValueError("a mesh takes its boundaries as [[mesh.boundary]] tables. Move this there.")
    if not scope.on_grid:
        raise ValueError("[matrices] already hold the boundary. Remove this key.")
    forms = for_each_axis(tuple(value) if isinstance(value, list) else (value,), len(scope.axes))
    return tuple(_ends(form, axis, scope) for form, axis in zip(forms, scope.axes, strict=True))


def _kind_and_values(form: Any) -> tuple[str, list[Any] | None]:
    if isinstance(form, str) and "{" not in form:
        kind, values = form, None
    elif isinstance(form, dict) and len(form) == 1:
        ((kind, given),) = form.items()
        values = given if isinstance(given, list) else [given]
    else:
        raise ValueError(
            f'{quote(form)} is not a boundary. Write one such as "neumann", {{ dirichlet = [0, "A"] }} '
            'or { low = "neumann", high = { dirichlet = 1 } }, with text in quotes.'
        )
    if kind not in _KINDS:
        raise ValueError(f"{quote(kind)} is unknown. {suggest(kind, _KINDS)}")
    if kind == "absorbing" and values is not None:
        raise ValueError('an absorbing end takes no value. Write "absorbing".')
    return kind, values


def _end(kind: str, value: Any, axis: str, scope: Scope) -> AxisEnd:
    others = [name for name in scope.axes if name != axis]
    own = (
        f"a value at an end of {axis} cannot use {axis}. Put that end's position in its place"
        + ", and give a list with a boundary for each axis" * bool(others)
        + "."
    )
    return AxisEnd(kind, to_expression(value, scope, (*others, "t"), scope.complex_ends, {axis: own}))


def _one_end(form: Any, axis: str, scope: Scope) -> AxisEnd:
    kind, values = _kind_and_values(form)
    if kind == "periodic":
        raise ValueError('one end cannot be periodic. Write "periodic" for the whole axis.')
    if values is not None and len(values) != 1:
        outer = " From r = 0, boundary is the outer end alone." * scope.from_centre
        raise ValueError(f"one end takes one value, not {len(values)}.{outer} Write {{ {kind} = 1 }}.")
    return _end(kind, values[0] if values else 0, axis, scope)


def _unlike_ends(form: dict[str, Any], axis: str, scope: Scope) -> Ends:
    form = {"low": "neumann"} | form if scope.from_centre else form
    if form.keys() != {"low", "high"}:
        raise ValueError('unlike ends take just low and high: { low = "neumann", high = { dirichlet = 1 } }.')
    low, high = (_one_end(form[side], axis, scope) for side in ("low", "high"))
    if scope.from_centre and low != _CENTRE:
        raise ValueError("r = 0 is the centre, where the slope is 0. Remove low, or start above r = 0.")
    return low, high


def _ends(form: Any, axis: str, scope: Scope) -> Ends:
    if isinstance(form, dict) and form.keys() & {"low", "high"}:
        return _unlike_ends(form, axis, scope)
    kind, values = _kind_and_values(form)
    if kind == "periodic":
        if axis == "r":
            raise ValueError('a radius cannot be periodic. Use "dirichlet" or "neumann".')
        if values is not None and len(values) != 1:
            raise ValueError('periodic takes one value, the gain over a period: { periodic = "2*pi" }.')
        return AxisEnd(kind), _end(kind, values[0] if values else 0, axis, scope)
    if scope.from_centre:
        return _CENTRE, _one_end(form, axis, scope)
    if values is not None and len(values) != 2:
        raise ValueError(f"{kind} takes two values, not {len(values)}. Write {{ {kind} = [low, high] }}.")
    low, high = (_end(kind, value, axis, scope) for value in values or (0, 0))
    return low, high
