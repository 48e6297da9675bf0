"""Parameter points from a delimited file."""

import csv
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from liftrom.errors import InputError
from liftrom.readers.tables import Table, numbered_lines, parse_lines, without_remarks
from liftrom.readers.text import read_text
from liftrom.readers.variables import FormatError

MAX_POINTS = 1_000_000


def _meant(names: Sequence[str], title: str) -> str | None:
    alike = [title] if title in names else [name for name in names if name.lower() == title.lower()]
    return alike[0] if len(alike) == 1 else None


def _columns(table: Table, names: Sequence[str]) -> list[str]:
    """The parameter in each column."""
    meant = partial(_meant, names)
    expected = f"Expected: {', '.join(names) or 'none'}."
    width = table.values.shape[1]
    header = max(reversed(table.headings), key=lambda cells: len(set(map(meant, cells)) - {None}), default=[])
    below = table.headings[table.headings.index(header) + 1 :] if any(map(meant, header)) else []
    if stray := [cell for cells in below for cell in cells if re.search(r"\d[.,]\d", cell)]:
        raise FormatError(f"{stray[0][:40]!r}, below the header, is not a number. Correct or delete it.")
    if len(header) > width and meant(header[width]):
        raise FormatError(f"line {table.lines[0]} has no value for {header[width]}.")
    if len(header) != width:
        raise FormatError(
            f"its rows have {width} values, and need a header row with as many names. {expected}"
        )
    found = [name for title in header if (name := meant(title))]
    faults = {
        "unknown": [repr(title) for title in header if not meant(title)],
        "repeated": [name for name in names if found.count(name) > 1],
        "missing": [name for name in names if name not in found],
    }
    if causes := [f"{fault} column {', '.join(titles)}" for fault, titles in faults.items() if titles]:
        raise FormatError(f"{'; '.join(causes)}. {expected}")
    return found


def read_points(path: Path, names: Sequence[str]) -> list[dict[str, float]]:
    """Parameter points, from a table with a header that names each parameter."""
    lines = numbered_lines(read_text(path, ascii_matters_only=all(map(str.isascii, names))))
    try:
        if len(lines) > MAX_POINTS + 1:
            raise FormatError(
                f"it has {len(lines):,} rows, and the limit is {MAX_POINTS:,} points. Split it."
            )
        meant = partial(_meant, names)
        lines = without_remarks(
            lines, lambda cells: bool(names) and set(map(meant, cells)) >= set(names), meant
        )
        table = parse_lines(lines, one_column=len(names) == 1, is_title=meant)
        columns = _columns(table, names)
        if len(bad := np.argwhere(~np.isfinite(table.values) | (table.values.imag != 0))):
            row, column = bad[0]
            raise FormatError(f"line {table.lines[row]}: {columns[column]} is NaN, infinite or complex.")
    except (FormatError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from None
    return [dict(zip(columns, row, strict=True)) for row in table.values.real.tolist()]
