"""Delimited text, as people and spreadsheets save it."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from liftrom.readers.names import role_of
from liftrom.readers.numerals import parse_number
from liftrom.readers.variables import FormatError

_DELIMITERS = ";\t| ,"
_EMPTY_CELL = '""'
# Excel's #N/A and #DIV/0! stand for missing values.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%]*")
_MISSING = re.compile(r"|n/?a|null|none|[-?]|\*+|#.*", re.IGNORECASE)
_ONE_OR_TWO = re.compile(r"\s*[+-]?\d+(,\d*([ed][+-]?\d+)?)?\s*", re.IGNORECASE)
_MISTYPED = re.compile(r"(?=.*[.,]\d|.*\d[.,])[-+.,\deEdD]*+[A-Za-z]?[-+.,\deEdD]*")
_ROUGHLY = re.compile(r"(about|around|approx\w*\.?|ca?\.?|[~≈<>]=?)\s*[-+]?[\d.,]+", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TYPOGRAPHY = {
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\ufeff": "",
    "\N{FULLWIDTH FULL STOP}": ".",
}

Lines = list[tuple[int, str]]
"""Each with its number in the file."""
Cells = dict[int, list[str]]


@dataclass(frozen=True)
class Table:
    headings: list[list[str]]
    """The rows of words above the numbers, comments too."""
    lines: list[int]
    values: Any
    """(lines, columns)"""


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.partition(" # ")[0]
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(cells: list[str]) -> Any:
    """None unless every cell is one."""
    try:
        if "_" not in "".join(cells):  # Python takes 1_0 for ten.
            return np.array(cells, float)
    except ValueError:
        pass
    values = [parse_number(cell) for cell in cells]
    return None if None in values else np.array(values)


def _splits(line: str, delimiter: str) -> bool:
    return _numbers([cell for cell in _cells(line, delimiter) if cell]) is not None


def _delimiter(lines: Lines, one_column: bool) -> str:
    """The first that splits one of the last lines into numbers."""
    data = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    words = [line for _, line in data if not _ONE_OR_TWO.fullmatch(line)]
    if not any("," in line or parse_number(line.strip()) is not None for line in words):
        doubtful = next(((n, line) for n, line in data if re.search(r",[\deEdD]", line)), None)
        # In 10, and 5,e-2 no second number follows.
        if doubtful and (one_column or any(re.search(r",(?!\d)", line) for _, line in data)):
            return ";"
        if doubtful:
            raise FormatError(
                f"line {doubtful[0]}: {doubtful[1].strip()} may be two numbers, or one with a decimal comma. "
                'Add a first line "sep=," for two, or "sep=;" for one.'
            )
    last = [line.strip(" ") for _, line in reversed(data[-20:])]
    present = [(line, delimiter) for line in last for delimiter in _DELIMITERS if delimiter in line]
    # In "1, 2, 3" the commas part the numbers, though they could end them.
    spaced = [
        line for line in last if re.search(r"\d,\s", line) and parse_number(line.split()[0]) is not None
    ]
    by_commas = all(_splits(line, ",") for line in spaced)
    for line, delimiter in present:
        if _splits(line, delimiter) and not (delimiter.isspace() and line in spaced and by_commas):
            return delimiter
    return next((delimiter for _, delimiter in present if delimiter != " "), ";")


def _check_heading(number: int, cells: list[str], width: int, is_last: bool) -> None:
    """A first row with a bad cell or a remark must not be skipped as a title."""
    words = [cell for cell in cells if parse_number(cell) is None]
    # A label, and then the time or the position of each column.
    if (
        len(cells) == width > 2
        and words == cells[:1]
        and role_of(re.split(r"[\\/]", cells[0])[0])
        and is_last
    ):
        return
    only_gaps = all(map(_MISSING.fullmatch, words))
    damaged = len(cells) == width and (2 * len(words) <= width or not cells[0] or only_gaps)
    damaged = damaged or (len(words) == 1 and bool(_MISTYPED.fullmatch(words[0])))
    damaged = damaged or (width == 1 and bool(_ROUGHLY.fullmatch(" ".join(cells))))
    leading = len(list(takewhile(lambda part: parse_number(part) is not None, " ".join(cells).split())))
    if damaged or leading >= width or leading > len(words) or (leading and only_gaps):
        raise FormatError(f"{_bad_cell(number, cells)} If the line is a header, put # in front of it.")


def _bad_cell(number: int, cells: list[str]) -> str:
    column, cell = next((n, cell) for n, cell in enumerate(cells, 1) if parse_number(cell) is None)
    cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    advice = "Below the header, every cell needs a plain number, with no units or remarks."
    return f"line {number}, column {column}: {cause}. {advice}"


def numbered_lines(text: str) -> Lines:
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    lines = enumerate(text.split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip(_DELIMITERS + '"') or line == _EMPTY_CELL]


def _split(lines: Lines, delimiter: str) -> tuple[Cells, Cells, dict[int, Any]]:
    """By line number: the comments above the numbers, the other words above them, and the rows of numbers."""
    # A sheet's table need not start in its first column.
    margin = delimiter * min((len(line) - len(line.lstrip(delimiter)) for _, line in lines[-20:]), default=0)
    comments, words, rows = Cells(), Cells(), dict[int, Any]()
    commas, points = Lines(), False
    for number, line in lines:
        if comment := _COMMENT.match(line):
            if not rows:
                comments[number] = _cells(line[comment.end() :], delimiter)
        elif not (cells := _cells(line.removeprefix(margin), delimiter)):
            continue
        elif (row := _numbers(cells)) is not None:
            rows[number], points = row, points or "." in line
            # One comma that cannot mark thousands speaks for all.
            if not commas or _THOUSANDS.fullmatch(commas[-1][1]):
                found = [(number, cell) for cell in cells if "," in cell]
                commas += sorted(found, key=lambda comma: not _THOUSANDS.fullmatch(comma[1]))
        elif rows:
            raise FormatError(_bad_cell(number, cells))
        else:
            words[number] = cells
    if commas and (points or _THOUSANDS.fullmatch(commas[-1][1])):
        raise FormatError(
            f"line {commas[0][0]}: the comma in {commas[0][1]} may mark decimals or thousands. "
            "Save all the numbers with decimal points and no separators."
        )
    return comments, words, rows


def _is_row_index(header: list[str], values: Any) -> bool:
    """pandas and R number the rows, in a first column with no name."""
    titles = header[1:]
    named = all(parse_number(title) is None for title in titles) or titles == _counting(len(titles))
    counts = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    return len(header) == values.shape[1] and not header[0] and named and counts


def _counting(length: int) -> list[str]:
    return [str(number) for number in range(length)]


def _check_column(lines: Lines, rows: list[int], header: int | None) -> None:
    """In one column, an empty row is an emptied cell, unless such rows part equal blocks."""
    present = {number for number, _ in lines}
    gaps = {
        count: above + 1
        for count, (above, below) in enumerate(pairwise(rows), 1)
        if below > above + 1 and present.isdisjoint(range(above + 1, below))
    }
    is_regular = len(gaps) > 1 and [*gaps, len(rows)] == list(range(min(gaps), len(rows) + 1, min(gaps)))
    empty = [number for number, line in lines if line == _EMPTY_CELL]
    if not is_regular:
        empty += gaps.values()
        if header and rows[0] > header + 1 and present.isdisjoint(range(header + 1, rows[0])):
            empty.append(header + 1)
    if empty:
        raise FormatError(
            f"line {min(empty)} is empty, so a value may be missing. Fill it in, or delete the line."
        )


def parse_lines(
    lines: Lines, one_column: bool = False, is_title: Callable[[str], Any] = lambda _: False
) -> Table:
    """The table in these lines. A line of known titles is a header, though c2 could mean about 2."""
    stated = re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0][1], re.IGNORECASE) if lines else None
    delimiter, lines = (stated[1], lines[1:]) if stated else (_delimiter(lines, one_column), lines)
    comments, words, rows = _split(lines, delimiter)
    if not rows:
        raise FormatError(_bad_cell(*words.popitem()) if len(words) > 1 else "it holds no rows of numbers.")
    first, width = next((number, len(row)) for number, row in rows.items())
    for number, row in rows.items():
        if len(row) != width:
            raise FormatError(
                f"line {number} has {len(row)} values, but line {first} has {width}. Is a value missing, "
                "or the file truncated?" + " If its commas mark decimals, use points." * (delimiter == ",")
            )
    titles = words[max(words)] if words else []
    is_terse = bool(titles) and " " not in "".join(titles)
    if width == 1:
        _check_column(lines, list(rows), max(words) if is_terse and len(titles) == 1 else None)
    if len(titles) > width and delimiter != " " and is_terse and any(map(role_of, titles)):
        raise FormatError(f"line {first} has no value for {titles[width]}. Fill it in, or delete the title.")
    values = np.array(list(rows.values()))
    if titles and _is_row_index(titles, values):
        return Table([titles[1:]], list(rows), values[:, 1:])
    for number, cells in words.items():
        if not all(map(is_title, cells)):
            _check_heading(number, cells, width, number == max(words))
    if (
        width > 2
        and _cells(dict(lines)[first], delimiter) == _counting(width)
        and (values != values.round()).any()
    ):
        raise FormatError(
            f"line {first}: 0, 1, 2, ... may be values, or the columns' numbers. "
            "Put # in front of a header, or write the first value as 0.0."
        )
    return Table([*comments.values(), *words.values()], list(rows), values)


def parse_table(text: str) -> Table:
    return parse_lines(numbered_lines(text))


def without_remarks(
    lines: Lines, is_header: Callable[[list[str]], bool], wanted: Callable[[str], Any]
) -> Lines:
    """Without the columns of words whose titles are not wanted."""
    headers = (
        (n, d) for n, (_, line) in enumerate(lines[:100]) for d in _DELIMITERS if is_header(_cells(line, d))
    )
    at, delimiter = next(headers, (None, ""))
    if at is None or _COMMENT.match(lines[at][1]):
        return lines
    titles = _cells(lines[at][1], delimiter)
    if not (others := [n for n, title in enumerate(titles) if title and not wanted(title)]):
        return lines
    rows = {number: _cells(line, delimiter) for number, line in lines[at:] if not _COMMENT.match(line)}
    columns = {n: [cells[n] for cells in list(rows.values())[1:] if any(cells[n : n + 1])] for n in others}
    if not (remarks := {n for n, cells in columns.items() if not cells or _numbers(cells) is None}):
        return lines
    if long := [number for number, cells in rows.items() if len(cells) > len(titles)]:
        raise FormatError(f"line {long[0]} has more cells than the header. Put quotes around its remark.")
    kept = {number: [c for n, c in enumerate(cells) if n not in remarks] for number, cells in rows.items()}
    if empty := [number for number, cells in kept.items() if not any(cells)]:
        raise FormatError(f"line {empty[0]} has a remark, but no values. Fill them in, or delete the line.")
    return [(0, "sep=;"), *((n, ";".join(kept[n]) if n in kept else line) for n, line in lines[at:])]
