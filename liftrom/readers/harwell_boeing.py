"""Harwell-Boeing and Rutherford-Boeing text. scipy.io.hb_read takes no symmetric matrix."""

import re
from typing import Any

import numpy as np

from liftrom.readers.entries import entry_matrix, mirrored, whole_numbers
from liftrom.readers.numerals import parse_number
from liftrom.readers.variables import FormatError

HEADER = re.compile(
    r"\A.*\n((?: +\d+){4,5}) *\n([rcpiq][suhzr][ae]) +(\d+) +(\d+) +(\d+).*\n *(\(.*)\n", re.IGNORECASE
)
_FORMAT = re.compile(r"\((?:([+-]?\d+)P,?)?\d*\(?(?:([+-]?\d+)P,?)?(?:I|E[SN]?|D|F|G)(\d+)(?:\.(\d+))?")
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


def _numbers(lines: list[str], first: int, form: tuple[str, ...], count: int) -> Any:
    """From lines in a Fortran format, of which the first has that number in the file."""
    scale, width, decimals = int(form[0] or form[1] or 0), max(int(form[2]), 1), int(form[3] or 0)
    # Some writers do not keep to their own widths, but then they leave blanks.
    rows = [line.split() for line in lines]
    if sum(map(len, rows)) != count:
        rows = [[line[k : k + width] for k in range(0, len(line.rstrip()), width)] for line in lines]
    if (found := sum(map(len, rows))) != count:
        raise FormatError(
            f"it is truncated or corrupt: from line {first}, {count} numbers are due, not {found}."
        )
    values = []
    for number, row in enumerate(rows, first):
        for cell in row:
            text = re.sub(r"(?<=[EeDd]) ", "+", cell.strip())
            if "," in text or not isinstance(value := parse_number(text), float):
                raise FormatError(f"line {number}: {text[:40]!r} is not a number. Is the file truncated?")
            if value and decimals and "." not in text:
                raise FormatError(f"line {number}: {text} has no decimal point, so its scale is in doubt.")
            # Fortran's P scales only what has no exponent.
            values.append(value / 10.0**scale if scale and re.fullmatch(r"[-+]?[\d.]+", text) else value)
    return np.array(values)


def parse_harwell_boeing(text: str) -> Any:
    header = HEADER.match(text)
    assert header
    _, *lengths = map(int, header[1].split())
    kind, (height, width, count) = header[2].upper(), map(int, header.groups()[2:5])
    if kind[0] in "PQ" or kind[2] == "E":
        raise FormatError(f"its type is {kind}, but an assembled matrix with values is needed, such as RSA.")
    if len(forms := _FORMAT.findall(header[6].upper().replace(" ", ""))) < 3:
        raise FormatError("line 4 needs three Fortran formats, as in (16I5) (16I5) (4E20.12).")
    # Right-hand sides add a fifth line to the header.
    lines, at, parts = text.split("\n"), 4 + any(lengths[3:]), []
    for length, form, due in zip(
        lengths, forms, (width + 1, count, count * (1 + (kind[0] == "C"))), strict=False
    ):
        parts.append(_numbers(lines[at : at + length], at + 1, form, due))
        at += length
    if at >= len(lines) and len(lines[-1]) % max(int(forms[2][2]), 1):
        raise FormatError("it is truncated inside its last number.")
    starts, rows = map(whole_numbers, parts[:2])
    if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
        raise FormatError(f"it is corrupt: its column pointers do not rise from 1 to {count + 1}.")
    values = parts[2].view(complex) if kind[0] == "C" else parts[2]
    matrix = entry_matrix(rows, np.repeat(np.arange(width) + 1, np.diff(starts)), values, (height, width), 1)
    return mirrored(matrix, _SYMMETRIES[kind[1]]) if kind[1] in _SYMMETRIES else matrix
