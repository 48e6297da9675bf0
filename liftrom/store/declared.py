"""Stored data, held to the annotations of the dataclasses that it fills. It needs only the standard library.

A store or a model may come from anyone, so a checksum shows only that it was copied well.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from liftrom.errors import LiftromError

_SCALARS: dict[Any, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool, int), "true or false"),
    str: ((str,), "text"),
    NoneType: ((NoneType,), "empty"),
}
_PLAIN = {*_SCALARS, list, tuple, dict}
SYMPTOMS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RecursionError,
    StopIteration,
    TypeError,
    ValueError,
)
"""What Python and NumPy raise when the parts of some data do not fit together."""


class Misfit(ValueError):
    """Stored data is not as liftrom writes it. The message says which part, and how."""


@cache
def _declaration(kind: Any) -> tuple[dict[str, Any], set[str]]:
    """The annotation of each of a dataclass's fields, and the names of those that have no default."""
    hints, own = get_type_hints(kind), [field for field in fields(kind) if field.init]
    needed = {field.name for field in own if field.default is field.default_factory is MISSING}
    return {field.name: hints[field.name] for field in own}, needed


def _built(kind: Any, data: dict[str, Any], where: str) -> Any:
    hints, needed = _declaration(kind)
    if unknown := data.keys() - hints.keys():
        raise Misfit(f"{where} has the unknown key {min(unknown)!r:.60}, perhaps from a newer liftrom")
    if missing := needed - data.keys():
        raise Misfit(f"{where} lacks {min(missing)}")
    return kind(**{key: conformed(hints[key], value, f"{where}.{key}") for key, value in data.items()})


def _one_of(options: Sequence[Any], value: Any, where: str) -> Any:
    errors = []
    for option in options:
        try:
            return conformed(option, value, where)
        except Misfit as error:
            errors.append(error)
    raise errors[0]


def conformed(kind: Any, value: Any, where: str) -> Any:
    """The value, with each table built into the dataclass that `kind` declares for it, or else a Misfit.

    A dataclass that is built already has its fields checked. Arrays and expressions pass as they are.
    """
    if kind in _SCALARS and type(value) in _SCALARS[kind][0]:
        return value
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return _one_of(arguments, value, where)
    if is_dataclass(type(value)) and (kind is Any or (is_dataclass(origin) and isinstance(value, origin))):  # type: ignore[arg-type]
        for name, hint in _declaration(value.__class__)[0].items():
            conformed(hint, getattr(value, name), f"{where}.{name}")
        return value
    if kind is Any or not (type(value) in _PLAIN or is_dataclass(value)):
        return value
    if is_dataclass(origin):
        if isinstance(value, dict):
            return _built(origin, value, where)
        wanted = "a table"
    elif origin in (dict, Mapping):
        if isinstance(value, dict):
            return {key: conformed(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
        wanted = "a table"
    elif origin in (list, tuple, Sequence):
        fixed = origin is tuple and ... not in arguments
        if isinstance(value, list | tuple) and not (fixed and len(value) != len(arguments)):
            kinds = arguments if fixed else arguments[:1] * len(value)
            return type(value)(conformed(kinds[n], item, f"{where}[{n}]") for n, item in enumerate(value))
        wanted = f"a list of {len(arguments)}" if fixed else "a list"
    elif origin is Literal and value not in arguments:
        wanted = f"one of {', '.join(map(str, arguments))}"
    elif kind in _SCALARS:
        wanted = _SCALARS[kind][1]
    else:
        return value
    raise Misfit(f"{where:.200} is {value!r:.40}, but must be {wanted}")


def cause_of(error: Exception) -> str:
    """Words for a Misfit, or for an error that data raised where nothing checked it beforehand."""
    if isinstance(error, Misfit | LiftromError):
        return str(error).rstrip(".")
    return f"its parts do not fit together ({type(error).__name__}: {error!s:.200})"


@contextmanager
def reading(store: object) -> Iterator[None]:
    """Within this, what a store's inconsistent parts raise becomes an error that names the store."""
    try:
        yield
    except LiftromError:
        raise
    except SYMPTOMS as error:
        raise LiftromError(
            f"{store} cannot be used: {cause_of(error)}. Get a new copy, or run its study into a new store. "
            "If only liftrom has ever written to it, please report this."
        ) from error
