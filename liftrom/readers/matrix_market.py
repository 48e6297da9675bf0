"""Matrix Market text.

scipy.io.mmread stops at a stray character, so that it takes both 1,5 and 1.0D-3 for 1 without a word.
"""

import re
from typing import Any

import numpy as np

from liftrom.readers.entries import entry_matrix, mirrored, numbers_by_line, whole_numbers
from liftrom.readers.variables import FormatError

BANNER = re.compile(r"^[ \t]*%+\s*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|complex) (general|symmetric|skew-symmetric|hermitian)"
)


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
    height, width, *stated = whole_numbers(
        numbers_by_line([lines[first - 1]], first - 1, 2 + listed)[0]
    ).tolist()
    entries = numbers_by_line(lines[first:], first, 2 * listed + 1 + (field == "complex"))
    values = entries[:, -2] + 1j * entries[:, -1] if field == "complex" else entries[:, -1]
    skew = symmetry == "skew-symmetric"
    dense_count = height * width if symmetry == "general" else height * (height + 1 - 2 * skew) // 2
    count = stated[0] if listed else dense_count
    if len(values) != count:
        raise FormatError(
            f"it is truncated or corrupt: line {first} calls for {count} entries, not {len(values)}."
        )
    if listed:
        rows, columns = whole_numbers(entries[:, :2]).T
    elif symmetry == "general":
        return values.reshape(height, width, order="F")
    else:
        columns, rows = np.add(np.triu_indices(height, int(skew)), 1)
    matrix = entry_matrix(rows, columns, values, (height, width), 1)
    return matrix if symmetry == "general" else mirrored(matrix, symmetry)
