"""Matrix Market text.

scipy.io.mmread stops at a stray character, so that it takes both 1,5 and 1.0D-3 for 1 without a word.
"""

import re
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.numerals import parse_number
from liftrom.readers.sparse_groups import whole_numbers
from liftrom.readers.variables import FormatError

BANNER = re.compile(r"^[ \t]*%+\s*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|complex) (general|symmetric|skew-symmetric|hermitian)"
)


def _entries(lines: list[str], first: int, width: int) -> Any:
    """(entries, width), from the lines that follow line number `first`."""
    try:
        if any(lines) and (entries := np.loadtxt(lines, comments="%", ndmin=2)).shape[1] == width:
            return entries
    except ValueError:
        pass  # The slow way reads more spellings, and finds the line at fault.
    rows: list[Any] = []
    for number, line in enumerate(lines, first + 1):
        cells = line.partition("%")[0].split()
        row = [None if "," in cell else parse_number(cell) for cell in cells]
        if row and (len(row) != width or not all(isinstance(value, float) for value in row)):
            raise FormatError(
                f"line {number}: {line.strip()[:60]!r} is not {width} numbers. "
                "Use decimal points, and blanks between numbers. Is the file truncated?"
            )
        rows += row
    return np.reshape(rows, (-1, width))


def parse_matrix_market(text: str) -> Any:
    banner = BANNER.search(text)
    if not banner or not (kinds := _KINDS.fullmatch(" ".join(banner[1].lower().split()))):
        raise FormatError(
            'its first line must be like "%%MatrixMarket matrix coordinate real general". '
            "A pattern file has no values, and cannot be used."
        )
    (layout, field, symmetry), lines = kinds.groups(), text.rstrip().split("\n")
    listed = layout == "coordinate"
    titles = text.count("\n", 0, banner.start())
    first = next((n for n, line in enumerate(lines, 1) if n > titles and line.partition("%")[0].strip()), 0)
    if not first:
        raise FormatError("it is truncated: there is no line of sizes.")
    height, width, *stated = whole_numbers(_entries([lines[first - 1]], first - 1, 2 + listed)[0]).tolist()
    entries = _entries(lines[first:], first, 2 * listed + 1 + (field == "complex"))
    values = entries[:, -2] + 1j * entries[:, -1] if field == "complex" else entries[:, -1]
    skew = symmetry == "skew-symmetric"
    dense_count = height * width if symmetry == "general" else height * (height + 1 - 2 * skew) // 2
    count = stated[0] if listed else dense_count
    if len(values) != count:
        raise FormatError(
            f"it is truncated or corrupt: line {first} calls for {count} entries, not {len(values)}."
        )
    if listed:
        rows, columns = whole_numbers(entries[:, :2]).T - 1
    elif symmetry == "general":
        return values.reshape(height, width, order="F")
    else:
        columns, rows = np.triu_indices(height, int(skew))
    if (outside := (np.minimum(rows, columns) < 0) | (rows >= height) | (columns >= width)).any():
        entry = f"({rows[outside][0] + 1}, {columns[outside][0] + 1})"
        raise FormatError(f"the entry {entry} is outside {height} × {width}. Indices count from 1.")
    matrix = sparse.coo_array((values, (rows, columns)), (height, width))
    return matrix if symmetry == "general" else _mirrored(matrix, symmetry)


def _mirrored(stored: Any, symmetry: str) -> Any:
    mirror = (sparse.tril(stored, -1) + sparse.triu(stored, 1)).T
    if mirror.multiply(stored).count_nonzero():
        raise FormatError(f'it is marked {symmetry}, but lists both triangles. Mark it "general".')
    return stored + {"symmetric": mirror, "skew-symmetric": -mirror, "hermitian": mirror.conj()}[symmetry]
