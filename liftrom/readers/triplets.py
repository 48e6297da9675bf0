"""Matrices as lines of row, column and value: MATLAB's spconvert, Abaqus and FreeFEM."""

import re
from typing import Any

import numpy as np

from liftrom.readers.entries import entry_matrix, mirrored, numbers_by_line, whole_numbers
from liftrom.readers.variables import FormatError

FREEFEM = re.compile(r"^[ \t]*#\s*(Sparse Matrix \(Morse\)|HashMatrix Matrix \(COO\))", re.MULTILINE)


def parse_freefem(text: str) -> Any:
    lines = [line.partition("#")[0] for line in text.rstrip().split("\n")]
    first = next((number for number, line in enumerate(lines, 1) if line.strip()), 0)
    sizes = lines[first - 1].split()
    if len(sizes) < 4 or not all(re.fullmatch(r"-?\d{1,18}", size) for size in sizes):
        raise FormatError("it is truncated or corrupt: there is no line of sizes.")
    height, width, *rest = map(int, sizes)
    # The Morse form has "n m symmetric count", and the newer one "n m count half fortran ...".
    is_morse = len(sizes) == 4
    count, half, base = (rest[1], rest[0], 1) if is_morse else (rest[0], rest[1], int(rest[2] != 0))
    entries = numbers_by_line(lines[first:], first, 3)
    if len(entries) != count:
        raise FormatError(
            f"it is truncated or corrupt: line {first} calls for {count} entries, not {len(entries)}."
        )
    rows, columns = whole_numbers(entries[:, :2]).T
    matrix = entry_matrix(rows, columns, entries[:, 2], (height, width), base)
    return mirrored(matrix, "symmetric") if half else matrix


def _degrees_of_freedom(labels: Any) -> tuple[Any, Any]:
    """From (node, dof, node, dof), by node and then dof. Abaqus's own nodes are negative, and come last."""
    nodes, dofs = labels.reshape(-1, 2).T
    numbers = np.unique(np.column_stack([nodes < 0, abs(nodes), dofs]), axis=0, return_inverse=True)[1]
    return numbers.ravel()[::2], numbers.ravel()[1::2]


def listed_matrix(table: Any) -> Any:
    """From 3 or 5 columns, or None if they are not indices and a value. A lone triangle is mirrored."""
    labels, values = table[:, :-1].real, table[:, -1]
    if (labels != np.round(labels)).any() or (labels.shape[1] == 2 and labels.min() < 0):
        return None
    labels = whole_numbers(labels)
    if labels.shape[1] == 4:
        (rows, columns), base = _degrees_of_freedom(labels), 0
        size = int(max(rows.max(), columns.max())) + 1
    else:
        base = int(labels.min() > 0)
        size = int(labels.max()) + 1 - base
        # A first line of sizes and the count, as in Matrix Market.
        if len(values) > 1 and (labels[0] == labels.max()).all() and values[0] == round(values[0].real) > 0:
            if values[0] == len(values) - 1:
                size, labels, values = int(labels[0, 0]), labels[1:], values[1:]
            elif labels[1].max() <= 1 and values[0] >= len(values):
                raise FormatError(
                    f"it is truncated: its first line calls for {values[0]:g} entries, not {len(values) - 1}."
                )
        rows, columns = labels.T
    matrix = entry_matrix(rows, columns, values, (size, size), base)
    above = (rows < columns)[values != 0].any()
    below = (rows > columns)[values != 0].any()
    # Abaqus's triangle is one of its own numbering.
    lone = not (above and below) or (labels.shape[1] == 4 and not is_two_sided(matrix))
    return mirrored(matrix, "symmetric") if lone else matrix


def is_two_sided(matrix: Any) -> bool:
    """Whether any entry off the diagonal has its mirror image."""
    both = (matrix != 0).multiply(matrix.T != 0)
    return bool(both.count_nonzero() > np.count_nonzero(both.diagonal()))
