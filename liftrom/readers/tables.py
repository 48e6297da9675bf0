"""Delimited text, as people and spreadsheets save it."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from liftrom.arrays import Array
from liftrom.errors import InputError
from liftrom.readers.text import read_text

_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+\d.e ]*\d[ij]\)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENTS = ("#", "%", "//")
MAX_POINTS = 1_000_000


@dataclass(frozen=True)
class Table:
    header: list[str]
    """The last row of words above the numbers."""
    values: Array


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(line: str) -> str | None:
    for delimiter in ";\t|":
        if delimiter in line.strip("\t"):
            return delimiter
    blank_with_decimal_commas = len(line.split()) > 1 and all(map(_NUMBER.fullmatch, line.split())) and ", " not in line
    return "," if "," in line and not blank_with_decimal_commas else None


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if commas and (all(_THOUSANDS.fullmatch(cell) for _, cell in commas) or any("." in "".join(c) for _, c in rows)):
        raise InputError(
            f"{path.name}: line {commas[0][0]}: the comma in {commas[0][1]} may mark decimals or thousands. "
            "Save the numbers with decimal points and no separators."
        )


def read_table(path: Path, columns: int | None = None) -> Table:
    """`columns` is how many the caller expects, which tells 0,5 from two numbers."""
    text = read_text(path, ascii_matters_only=True).replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    data = [line for _, line in lines if not line.lstrip().startswith(_COMMENTS)]
    numeric = [line for line in data[-50:] if _NUMBER.match(line.lstrip(' \t"'))]
    delimiter = _delimiter(max(numeric, key=len, default=""))
    if columns == 1 and all(_NUMBER.fullmatch(line.strip()) for line in numeric):
        delimiter = ";"
    header, rows = list[str](), list[tuple[int, list[str]]]()
    for number, line in lines:
        comment = line.lstrip().startswith(_COMMENTS)
        cells = _cells(line.lstrip(" #%/") if comment else line, delimiter)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if comment:
            header = header or cells
        elif not words:
            rows.append((number, cells))
        elif any(map(_COMPLEX.fullmatch, words)):
            raise InputError(f"{path.name}: line {number} holds complex values, but real ones are needed.")
        elif rows or (len(cells) > 2 * len(words) and len(cells) == len(_cells(data[-1], delimiter))):
            cause = f"{words[0]!r} is not a number" if words[0] else "a cell is empty"
            raise InputError(f"{path.name}: line {number}: {cause}. Below the header, every cell needs a number.")
        else:
            header = cells
    if not rows:
        raise InputError(f"{path.name}: it holds no rows of numbers.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path.name}: line {number} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}."
                + " If its commas mark decimals, save it with points." * (delimiter == ",")
            )
    _check_decimal_marks(path, rows)
    plain = str.maketrans("dD,", "ee.")
    return Table(header, np.array([[float(cell.translate(plain)) for cell in cells] for _, cells in rows]))


def read_points(path: Path, names: Sequence[str]) -> list[dict[str, float]]:
    """Parameter points, from a table with a header that names each parameter."""
    table = read_table(path, len(names))
    count, width = table.values.shape
    if len(table.header) != width:
        raise InputError(f"{path.name}: it needs a header row that names its {width} columns. Expected: {', '.join(names)}.")
    found = []
    for title in table.header:
        alike = [title] if title in names else [name for name in names if name.lower() == title.lower()]
        if len(alike) != 1 or alike[0] in found:
            raise InputError(f"{path.name}: the column {title!r} is unknown or repeated. Expected: {', '.join(names) or 'none'}.")
        found += alike
    if count > MAX_POINTS:
        raise InputError(f"{path.name}: it has {count:,} points, and the limit is {MAX_POINTS:,}.")
    if not np.isfinite(table.values).all():
        raise InputError(f"{path.name}: point {np.argwhere(~np.isfinite(table.values))[0, 0] + 1} is NaN or infinite.")
    return [dict(zip(found, row, strict=True)) for row in table.values.tolist()]
