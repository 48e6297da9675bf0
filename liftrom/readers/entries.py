"""What the formats that list a sparse matrix's entries share."""

from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Indices
from liftrom.readers.numerals import parse_number
from liftrom.readers.variables import FormatError, Shape, describe_shapes


def whole_numbers(values: Any) -> Indices:
    if (stray := ~(abs(values) < 2.0**62) | (values != np.round(values))).any():
        raise FormatError(f"the index {values[stray][0]} is not a whole number.")
    return values.astype(np.int64)


def check_size(shape: Shape, count: int) -> None:
    """Even an empty row takes memory, so a damaged size must not be believed."""
    if max(shape) > max(10**7, 100 * count):
        raise FormatError(f"it is corrupt: it claims to be {describe_shapes(shape)}, with {count} entries.")


def entry_matrix(rows: Indices, columns: Indices, values: Any, shape: Shape, base: int) -> Any:
    """The indices count from `base`."""
    check_size(shape, len(values))
    outside = (np.minimum(rows, columns) < base) | (rows >= shape[0] + base) | (columns >= shape[1] + base)
    if outside.any():
        entry = f"({rows[outside][0]}, {columns[outside][0]})"
        raise FormatError(
            f"the entry {entry} is outside {describe_shapes(shape)}. Indices count from {base}."
        )
    return sparse.coo_array((values, (rows - base, columns - base)), shape)


def numbers_by_line(lines: list[str], first: int, width: int) -> Any:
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


def mirrored(stored: Any, symmetry: str) -> Any:
    mirror = (sparse.tril(stored, -1) + sparse.triu(stored, 1)).T
    if mirror.multiply(stored).count_nonzero():
        raise FormatError(f'it is marked {symmetry}, but lists both triangles. Mark it "general".')
    return stored + {"symmetric": mirror, "skew-symmetric": -mirror, "hermitian": mirror.conj()}[symmetry]
