"""The kinds of value in a study, as pydantic types: numbers, choices, lists, expressions and files."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from sympy import Expr

from liftrom.readers.source import FILE_NAME, Source
from liftrom.study.messages import quote, suggest
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, parse_expression

_Item = TypeVar("_Item")
_NUMBER_TEXT = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# Several counts in one text: 2-10 (which is no subtraction), 1:10, 1..10, 100x100, [2 4] or 4,8.
_SHORTHAND = re.compile(r"\d(?:\s*(?:[-:,;x×]|\.\.)\s*|\s+)\d")


@dataclass(frozen=True)
class Scope:
    """The validation context: the folder that paths start from, and the names that expressions may use."""

    folder: Path
    parameters: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()


class Refusal(ValueError):
    """Raised by a check of a whole table, to say which key is at fault."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """A TOML table with a fixed set of keys."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError(f"{quote(table)} is not a table. Its keys are {', '.join(cls.key_names())}.")
        for key in table:
            if key not in cls.key_names():
                raise Refusal(key, f"unknown key. {suggest(key, cls.key_names())}")
        return table

    @classmethod
    def key_names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]


def to_number(value: Any) -> float:
    """A finite number, from a TOML number or from text such as "1.0D-3" or "2*pi"."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"{quote(value)} is not a number. Write one, such as 0.5.")
    text = str(value).strip()
    if _NUMBER_TEXT.fullmatch(text):
        number = float(text.lower().replace("d", "e"))
    elif re.search(r"\d,\s*\d", text) and "(" not in text:
        raise ValueError(
            f"{quote(value)} is not a number. Write 0.5 for the decimal comma in 0,5, and a list as [1, 2]."
        )
    else:
        number = float(evaluate(parse_expression(text, ()), {}))
    if not math.isfinite(number):
        raise ValueError(f"{quote(value)} is not a finite number. Write one, such as 0.5.")
    return number + 0.0  # -0.0 and 0.0 must be one parameter point


def _positive(number: float) -> float:
    if number <= 0:
        raise ValueError(f"{number:g} is not positive. Use a number above zero.")
    return number


def whole(least: int) -> PlainValidator:
    """Validates a whole number of at least `least`; 1e3 counts as one."""

    def check(value: Any) -> int:
        if isinstance(value, str) and _SHORTHAND.search(value):
            raise ValueError(f"{quote(value)} is not a whole number. Write several out in a list: [4, 6, 8].")
        number = to_number(value)
        if not number.is_integer() or number < least:
            raise ValueError(f"{quote(value)} cannot be used. Give a whole number of {least} or more.")
        if number >= 2**53:
            raise ValueError(f"{quote(value)} is too large. Give a whole number below 2**53.")
        return int(number)

    return PlainValidator(check)


def _as_list(value: Any) -> Any:
    if value == []:
        raise ValueError("the list is empty. Give at least one value.")
    return value if isinstance(value, list | tuple) else [value]


Number = Annotated[float, PlainValidator(to_number)]
Positive = Annotated[Number, AfterValidator(_positive)]
Count = Annotated[int, whole(1)]
OneOrMore = Annotated[tuple[_Item, ...], BeforeValidator(_as_list)]
Distinct = Annotated[OneOrMore[_Item], AfterValidator(lambda items: tuple(dict.fromkeys(items)))]
Ascending = Annotated[Distinct[Count], AfterValidator(lambda counts: tuple(sorted(counts)))]


def scope_of(info: ValidationInfo) -> Scope:
    return info.context or Scope(Path.cwd())


def _existing_path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f'{quote(value)} is not a path. Write one, such as "K.mtx".')
    try:
        path = scope_of(info).folder / Path(value).expanduser()
        if path.exists():
            return path.resolve()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{quote(value)} cannot be reached ({error}). Check the path.") from None
    if re.search(r"[\\\x00-\x1f]", value):
        raise ValueError(f"there is no file {quote(value)}. Write the path with forward slashes.")
    raise ValueError(f"there is no file {path}. Correct the path; it starts from {scope_of(info).folder}.")


class FileTable(Table):
    """{ file = "model.mat", variable = "K" }"""

    file: Annotated[Path, PlainValidator(_existing_path)]
    variable: str | None = None
    layout: Literal["time-by-node", "node-by-time"] | None = None
    order: Literal["C", "F"] = "C"


def to_source(value: Any, info: ValidationInfo) -> Source:
    """An array in a file, from a bare path or a file table."""
    if isinstance(value, dict):
        return Source(**dict(FileTable.model_validate(value, context=info.context)))
    return Source(_existing_path(value, info))


def _expression(value: Any, names: tuple[str, ...], allow_complex: bool = False) -> Expr:
    if isinstance(value, bool) or not isinstance(value, int | float | str) or not str(value).strip():
        raise ValueError(f"{quote(value)} is not an expression. Write a number, or a formula in quotes.")
    return parse_expression(value, names, allow_complex=allow_complex)


def expression_in(*variables: str) -> PlainValidator:
    """Validates an expression in `variables` and the parameters."""
    return PlainValidator(lambda value, info: _expression(value, variables + scope_of(info).parameters))


def _start(value: Any, info: ValidationInfo, allow_complex: bool = False) -> Expr | Source:
    if isinstance(value, dict):
        return to_source(value, info)
    if isinstance(value, str) and FILE_NAME.search(value):
        raise ValueError(f'{quote(value)} looks like a file name. Write {{ file = "{value}" }}.')
    scope = scope_of(info)
    expression = _expression(value, ("x", "y", "z", *scope.parameters), allow_complex)
    if lacking := sorted(names_in(expression) - {*scope.axes, *scope.parameters}):
        raise ValueError(
            f"{lacking[0]} is not an axis of this grid. Use {' and '.join(scope.axes)}, or add an axis."
            if scope.axes
            else f"{lacking[0]} needs the positions of the nodes. "
            'Give [matrices] coordinates, or a start such as { file = "q0.npy" }.'
        )
    return expression


File = Annotated[Source, PlainValidator(to_source)]
Start = Annotated[Expr | Source, PlainValidator(lambda value, info: _start(value, info))]
ComplexStart = Annotated[Expr | Source, PlainValidator(lambda value, info: _start(value, info, True))]
