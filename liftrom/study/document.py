"""From TOML text, a dict or `--set` to the document: a study as plain JSON data, in one letter case."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from liftrom.errors import InputError
from liftrom.study.messages import locate, quote

Document = dict[str, Any]

_MAX_NESTING = 8
_CHOICE_KEYS = {"equation", "boundary", "methods", "integrators", "regime", "layout", "spacing"}
_CHOICE_KEYS |= {"low", "high", "symmetry", "scheme", "keep", "basis"}
# Their keys are names of the user's choice.
_NAME_TABLES = {
    *(("parameters", table) for table in ("train", "test", "range")),
    ("snapshots", "parameters"),
    ("model", "fields"),
    ("model", "define"),
    ("outputs",),
    ("matrices", "sites"),
}
_OUTPUT_KINDS = ("value", "integral", "max", "min")
# Setting a key removes those that it cannot stand beside.
_RIVALS = {
    ("reduce", "ranks"): ("tolerance", "max_rank", "max_runs"),
    ("reduce", "tolerance"): ("ranks",),
    ("mesh", "file"): ("box", "cells"),
    ("mesh", "box"): ("file",),
    ("model", "material"): ("potential",),
    ("model", "potential"): ("material", "young", "poisson"),
    ("model", "phi_t0"): ("varphi0",),
    ("model", "varphi0"): ("phi_t0",),
}
# What a line that is not TOML may have meant. The first match wins.
_SYNTAX_HINTS = {
    r"[“”‘’]": 'Use straight quotes (") in place of curly ones.',
    r"−": "Use a hyphen (-) in place of the typographic minus sign.",
    r"[\u00a0\u202f\u200b]": "The line holds a no-break or zero-width space. Use plain spaces.",
    r'"[^"]*\\': "Write a path with forward slashes, or in single quotes.",
    r"\d\.?[dD][+-]?\d": "TOML has no Fortran exponent: write 1.0e-3 for 1.0D-3.",
    r"=\s*[+-]?\d+,\d|\d,\d+\s*[;}]|\{[^[]*\d,\d": "TOML has no decimal comma: write 0.5 for 0,5.",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "A number needs a digit on both sides of its point: write 0.5 and 5.0.",
    r";": "Separate the items of a list with commas, and start a comment with #.",
    r"=\s*(?!true|false)(?i:true|false)\s*($|[,}])": "Write true and false in lower case.",
    r"=\s*(None|null|nil)\s*($|[,}])": "TOML has no empty value. Leave the key out.",
    r"=[^\"']*[\d)]\s*(\*\*?|[/^]|\s[-+]\s)\s*[-\d(][^\"'A-DF-Za-df-z]*$": (
        'TOML has no arithmetic. Put an expression in quotes, as in "1/20".'
    ),
    r"=[^\"']*[A-Za-z][^\"']*$": 'Put text and expressions in quotes, as in "2*pi".',
}
_NUMBER_LIST = re.compile(r"\[[\d\s,+-]*\]")


def parse_toml(text: str, origin: str) -> Document:
    """The tables of a study file. A syntax error names its line and, if it can, the likely slip."""
    lines = text.rstrip().split("\n")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].partition("#")[0].strip(" \t")[:200]
        hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
        cause = str(error).rpartition(" (at ")[0]
        way_out = next(hints, "Write each line as key = value, [table] or # comment.")
        raise InputError(f"{origin}: line {number}: {quote(line)} is not TOML ({cause}). {way_out}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{origin}: a value is nested too deeply or has too many digits.") from None
    for number, line in enumerate(lines, 1):
        _refuse_decimal_commas(line.partition("#")[0], f"{origin}: line {number}")
    return tables


def _refuse_decimal_commas(line: str, place: str) -> None:
    """[0,5, 1,5] is valid TOML for four whole numbers, but its spacing says that it means two."""
    if re.match(r"\s*(\w+\.)?(ranks|deim_factors|cubature_factors|points|cells)\s*=", line, re.IGNORECASE):
        return
    for items in _NUMBER_LIST.findall(line):
        if re.search(r"\d,\d", items) and re.search(r"\d,\s+[+-]?\d", items):
            raise InputError(
                f"{place}: {quote(items)} looks like a list with decimal commas. "
                "Write 0.5 for 0,5, or put a space after every comma."
            )


def normalise(value: Any, origin: str, path: tuple[str, ...] = (), depth: int = 0) -> Any:
    """A copy of `value` in JSON's types, with keys and choices in the schema's letter case."""
    if depth > _MAX_NESTING:
        raise InputError(locate(origin, "", ".".join(path), "this is nested too deeply for a study."))
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if isinstance(value, Mapping):
        table: Document = {}
        for written, item in value.items():
            key = _fold_key(str(written), path)
            if key in table:
                cause = "is given twice, in different letter case. Keep one."
                raise InputError(locate(origin, ".".join(path), key, cause))
            if item is not None:
                table[key] = normalise(item, origin, (*path, key), depth + 1)
        return table
    if isinstance(value, list | tuple | range):
        return [normalise(item, origin, path, depth + 1) for item in value]
    if isinstance(value, int | float):
        return value
    if path[:-1] in _NAME_TABLES:
        return str(value)
    if path[-1] in _CHOICE_KEYS:
        return str(value).strip().lower()
    return str(value).strip().upper() if path[-1] == "order" else str(value)


def _fold_key(key: str, path: tuple[str, ...]) -> str:
    return key.strip() if path in _NAME_TABLES else key.strip().lower()


def apply_override(document: Document, override: str) -> None:
    """Change a normalised document by one KEY=VALUE."""
    place = f"--set {quote(override)}"
    dotted, equals, text = override.partition("=")
    path: tuple[str, ...] = ()
    for key in dotted.split("."):
        path += (_fold_key(key, path),)
    if not equals or not all(path):
        raise InputError(f"{place}: this is not KEY=VALUE. Write it as in time.step=0.01.")
    table = document
    for key in path[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{place}: {key} is not a single table. Set {key} as a whole.")
    _refuse_decimal_commas(override, place)
    table[path[-1]] = normalise(_toml_or_text(text.strip(), path), place, path, len(path))
    _drop_rivals(document, table, path)


def _drop_rivals(document: Document, table: Document, path: tuple[str, ...]) -> None:
    rivals = _RIVALS.get((".".join(path[:-1]), path[-1]), ())
    match path:
        case ("outputs", _, kind) if kind in _OUTPUT_KINDS:
            rivals = tuple(
                key for key in (*_OUTPUT_KINDS, "at") if key != kind and (kind, key) != ("value", "at")
            )
        case ("parameters", "train" | "range" as own, name):
            other = document["parameters"].get("range" if own == "train" else "train")
            table, rivals = (other, (name,)) if isinstance(other, dict) else (table, ())
    for rival in rivals:
        table.pop(rival, None)


def _toml_or_text(text: str, path: tuple[str, ...]) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (RecursionError, ValueError):
        # The shell has usually eaten the quotes of ["lifted", "psd"].
        is_list = path[-1] in _CHOICE_KEYS and re.search(r"[\[,]", text) and "{" not in text
        return text.strip("[]").split(",") if is_list else text
    return text if path == ("name",) and not isinstance(value, str) else value
