"""The kinds of value in a study, as pydantic types: numbers, choices, lists, expressions and files."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, product
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from sympy import Expr, S

from liftrom.readers.source import FILE_NAME, Source
from liftrom.readers.steps import is_pattern, numbered_files
from liftrom.readers.variables import FormatError
from liftrom.study.messages import quote, suggest
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import MAX_DEPTH, parse_expression

_Item = TypeVar("_Item")
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
"""A name in the text of an expression."""
OF_COMPLEX = re.compile(r"\b(re|im|arg)(?=\s*\()", re.IGNORECASE)
"""A function that only outputs may use."""
MAX_EXPANDED = 20_000
_NUMBER_TEXT = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# Several counts in one text: 2-10 (which is no subtraction), 1:10, 1..10, 100x100, [2 4] or 4,8.
_SHORTHAND = re.compile(r"\d(?:\s*(?:[-:,;x×]|\.\.)\s*|\s+)\d")


@dataclass(frozen=True)
class Scope:
    """The validation context: the folder that paths start from, and the names that expressions may use."""

    folder: Path
    parameters: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()
    on_grid: bool = False
    on_mesh: bool = False
    """Whether the space is that of [mesh]."""
    from_centre: bool = False
    """Whether the grid is radial, and starts at r = 0."""
    fields: tuple[str, ...] = ()
    velocities: tuple[str, ...] = ()
    complex_fields: tuple[str, ...] = ()
    complex_ends: bool = False
    defined: Mapping[str, str] = field(default_factory=dict)
    """The text that each name of [model.define] stands for, written out in full."""
    media: tuple[str, ...] = ()
    """The names of the fields from files."""
    operators: tuple[str, ...] = ()
    """The names by which a potential reads the operators of [matrices.sites]."""
    components: tuple[str, ...] = ()
    """The names by which an output reads the components of a field of [matrices], such as qx."""

    @property
    def has_cells(self) -> bool:
        """Whether liftrom discretises the space itself, so that it can take slopes and a medium can vary."""
        return self.on_grid or self.on_mesh

    @property
    def places(self) -> tuple[str, ...]:
        """The names that vary in space."""
        return self.axes + self.media

    @property
    def densities(self) -> dict[str, str]:
        """The names of the complex fields' squared moduli, each with the text that it stands for."""
        if not self.complex_ends or self.fields == ("psi",):
            return {"rho": "abs(psi)**2"} if self.complex_fields and "rho" not in self.parameters else {}
        own = {f"rho_{name}": f"abs({name})**2" for name in self.fields}
        return own | {"rho": " + ".join(own.values())}

    def expanded(self, text: str) -> str:
        """The text with each defined name replaced by what it stands for."""
        if not (used := [name for name in NAME.findall(text) if name in self.defined]):
            return text
        if len(text) + sum(len(self.defined[name]) for name in used) <= MAX_EXPANDED:
            text = NAME.sub(lambda name: f"({self.defined[name[0]]})" if name[0] in used else name[0], text)
            if max(accumulate((sign == "(") - (sign == ")") for sign in text)) <= 2 * MAX_DEPTH:
                return text
        raise ValueError(
            f"with its definitions written out, it is beyond the limit of {MAX_EXPANDED:,} characters or "
            f"{2 * MAX_DEPTH} nested brackets. Simplify it, or give the field in a file."
        )

    @property
    def derivatives(self) -> dict[str, str]:
        """The slopes and second derivatives that a wave's potential may hold, each with its field."""
        second = {f"{u}_{a}{b}": u for u, a, b in product(self.fields, self.axes, self.axes) if self.on_grid}
        found = {name: u for name, (u, _) in self.slopes.items()} | second
        return {name: u for name, u in found.items() if name not in (*self.parameters, *self.fields)}

    @property
    def slopes(self) -> dict[str, tuple[str, str]]:
        """The name of each slope, with its field and its axis."""
        return {f"{u}_{axis}": (u, axis) for u in self.fields for axis in self.axes if self.has_cells}


class Refusal(ValueError):
    """Raised by a check of a whole table, to say which key is at fault."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def refuse_unknown_keys(table: Any, keys: list[str]) -> Any:
    if not isinstance(table, dict):
        raise ValueError(f"{quote(table)} is not a table. Its keys are {', '.join(keys)}.")
    for key in table:
        if key not in keys:
            raise Refusal(key, f"unknown key. {suggest(key, keys)}")
    return table


class Table(BaseModel):
    """A TOML table with a fixed set of keys."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)
    lacking: ClassVar[Mapping[str, str]] = {}
    """Keys that users may look for, each with the reason why there is none."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any, info: ValidationInfo) -> Any:
        for key in cls.lacking.keys() & table.keys() if isinstance(table, dict) else ():
            raise Refusal(key, cls.lacking[key])
        return refuse_unknown_keys(table, cls.key_names())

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


def _defined_number(value: Any, info: ValidationInfo) -> float:
    return to_number(scope_of(info).expanded(value) if isinstance(value, str) else value)


def _positive(number: float) -> float:
    if number <= 0:
        raise ValueError(f"{number:g} is not positive. Use a number above zero.")
    return number


def whole(least: int) -> PlainValidator:
    """Validates a whole number of at least `least`; 1e3 counts as one."""

    def check(value: Any, info: ValidationInfo) -> int:
        if isinstance(value, str) and _SHORTHAND.search(value):
            raise ValueError(f"{quote(value)} is not a whole number. Write several out in a list: [4, 6, 8].")
        number = _defined_number(value, info)
        if not number.is_integer() or number < least:
            raise ValueError(f"{quote(value)} cannot be used. Give a whole number of {least} or more.")
        if number >= 2**53:
            raise ValueError(f"{quote(value)} is too large. Give a whole number below 2**53.")
        return int(number)

    return PlainValidator(check)


def _flag(value: Any) -> bool:
    if (text := str(value).lower()) not in ("true", "false"):
        raise ValueError(f"{quote(value)} is neither true nor false. Write one of the two.")
    return text == "true"


def _as_list(value: Any) -> Any:
    if value == []:
        raise ValueError("the list is empty. Give at least one value.")
    return value if isinstance(value, list | tuple) else [value]


def _as_intervals(domain: Any) -> Any:
    nested = isinstance(domain, list) and any(isinstance(axis, list) for axis in domain)
    axes = domain if nested else [domain]
    if len(axes) > 3 or any(not isinstance(axis, list) or len(axis) != 2 for axis in axes):
        raise ValueError(
            f"{quote(domain)} is not one to three intervals. Write [low, high] for each axis, "
            'with expressions in quotes, as in [[-2.5, 2.5], [0, "2*pi"]].'
        )
    return axes


def _check_intervals(domain: tuple[tuple[float, float], ...]) -> Any:
    for low, high in domain:
        if low >= high:
            raise ValueError(f"[{low:g}, {high:g}] is empty. Put the lower bound first.")
        if not 1e-100 <= high - low <= 1e100:  # The Laplacian divides by the spacing squared.
            raise ValueError(f"[{low:g}, {high:g}] has a length beyond the limit of 1e±100. Rescale it.")
    return domain


Number = Annotated[float, PlainValidator(_defined_number)]
Intervals = Annotated[
    tuple[tuple[Number, Number], ...], BeforeValidator(_as_intervals), AfterValidator(_check_intervals)
]
Positive = Annotated[Number, AfterValidator(_positive)]
Flag = Annotated[bool, PlainValidator(_flag)]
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
        if path.exists() or (is_pattern(path) and numbered_files(path)):
            return path.resolve()
    except FormatError as error:
        raise ValueError(f"{quote(value)}: {error}") from None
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
    index: Annotated[int, whole(0)] | None = None


def to_source(value: Any, info: ValidationInfo) -> Source:
    """An array in a file, from a bare path or a file table."""
    if isinstance(value, dict):
        return Source(**dict(FileTable.model_validate(value, context=info.context)))
    return Source(_existing_path(value, info))


def _misplaced(scope: Scope) -> dict[str, str]:
    """Why a name that means something elsewhere cannot be used, for where it cannot."""
    space = "grid" if scope.on_grid else "mesh"
    reasons = {
        axis: f"{axis} is not an axis of this {space}. Use {' and '.join(scope.axes)}, or change [{space}]."
        if scope.has_cells
        else f"{axis} needs the positions of the nodes. Give [matrices] coordinates, or values from a file."
        for axis in "xyz"
    }
    for u, first, second in product(scope.fields, "xyzr", ("", *"xyzr")):
        name, what = f"{u}_{first}{second}", "a second derivative" if second else "a slope"
        reasons[name] = f"{name} is {what}" + (
            ", which needs [grid]. With [matrices], put it into the stiffness, or give [matrices.sites]."
            if not scope.has_cells
            else ", which the elements of [mesh] lack. Use [grid], or mesh a plate as a solid."
            if scope.on_mesh and second
            else f" along no axis of this {space}. Use {u}_{scope.axes[0] * len(first + second)}."
            if {*first, *second} - {*scope.axes}
            else f". Only {'' if second else 'outputs and '}a wave's potential may use one."
        )
    reasons |= {axis: f"this cannot vary along {axis}. Use only the parameters." for axis in scope.axes}
    reasons |= {
        name: f"{name} is a field from a file, which this cannot use. Give a formula." for name in scope.media
    }
    timed = "Only a potential, a source, a load, a boundary and an output can."
    return reasons | {"t": f"this cannot depend on t. {timed}"}


def check_is_expression(value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float | str) or not str(value).strip():
        raise ValueError(f"{quote(value)} is not an expression. Write a number, or a formula in quotes.")


def to_expression(
    value: Any,
    scope: Scope,
    variables: tuple[str, ...],
    allow_complex: bool = False,
    reasons: Mapping[str, str] | None = None,
    if_complex: str = "",
) -> Expr:
    """An expression in `variables` and the parameters, with the definitions put in.

    `reasons` say why other names cannot be used here, and `if_complex` why an imaginary part cannot.
    """
    check_is_expression(value)
    names, reasons = (
        tuple(dict.fromkeys(variables + scope.parameters)),
        {**_misplaced(scope), **(reasons or {})},
    )
    for word in NAME.findall(str(value)):
        for name in NAME.findall(scope.defined.get(word, word)):
            if name in reasons and name not in names:
                raise ValueError(f"{word} holds {name}, but " * (word != name) + reasons[name])
    try:
        if (text := scope.expanded(str(value))) == str(value):
            return parse_expression(value, (*names, *scope.defined), allow_complex=allow_complex)
        parse_expression(value, (*names, *scope.defined), allow_complex=True)  # For the limits on a text.
        with limited_effort():
            return parse_expression(text, names, allow_complex=allow_complex, derived=True)
    except ValueError as error:
        if if_complex and str(error).startswith("it is complex"):
            raise ValueError(f"it is complex, but {if_complex}") from None
        raise


def expression_in(*variables: str, axes: bool = False) -> PlainValidator:
    """Validates an expression in `variables`, the parameters and, if asked, the axes."""
    return PlainValidator(
        lambda value, info: to_expression(value, scope_of(info), scope_of(info).places * axes + variables)
    )


def _medium(value: Any, info: ValidationInfo) -> Expr:
    scope, key = scope_of(info), info.field_name or ""
    matrix = {"density": "mass", "viscosity": "damping"}.get(key, "stiffness")
    reason = f"with [matrices] it cannot vary in space. Put that into the {matrix}."
    reasons = {} if scope.has_cells else dict.fromkeys((*"xyz", *scope.media), reason)
    return to_expression(value, scope, scope.places * scope.has_cells, reasons=reasons)


@dataclass(frozen=True)
class Part:
    """coefficient × the matrix or the vector in a file."""

    source: Source
    coefficient: Expr = S.One


def to_parts(value: Any, info: ValidationInfo, variables: tuple[str, ...] = ()) -> tuple[Part, ...]:
    """The parts of a sum, from one file or a list of them. A file's table may add a coefficient."""
    parts = []
    for number, item in enumerate(_as_list(value), 1):
        file, coefficient = item, 1
        if isinstance(item, dict):
            file, coefficient = dict(item), item.get("coefficient", 1)
            file.pop("coefficient", None)
            if unknown := [key for key in file if key not in FileTable.key_names()]:
                way_out = suggest(unknown[0], [*FileTable.key_names(), "coefficient"])
                raise Refusal(unknown[0], f"unknown key. {way_out}")
        try:
            expression = to_expression(coefficient, scope_of(info), variables)
        except ValueError as error:
            raise ValueError(f"the coefficient of #{number}: {error}") from None
        parts.append(Part(to_source(file, info), expression))
    return tuple(parts)


def to_start(
    value: Any, info: ValidationInfo, allow_complex: bool = False, if_complex: str = ""
) -> Expr | Source:
    if isinstance(value, dict):
        return to_source(value, info)
    if isinstance(value, str) and FILE_NAME.search(value):
        raise ValueError(f'{quote(value)} looks like a file name. Write {{ file = "{value}" }}.')
    return to_expression(value, scope_of(info), scope_of(info).places, allow_complex, None, if_complex)


Medium = Annotated[Expr, PlainValidator(_medium)]
InSpace = Annotated[Expr, expression_in(axes=True)]
InSpaceAndTime = Annotated[Expr, expression_in("t", axes=True)]
File = Annotated[Source, PlainValidator(to_source)]
Start = Annotated[Expr | Source, PlainValidator(lambda value, info: to_start(value, info))]
ComplexStart = Annotated[Expr | Source, PlainValidator(lambda value, info: to_start(value, info, True))]
