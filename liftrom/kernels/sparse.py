"""Sparse matrices and their inverses, as kernels apply them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.lanes import LANES, Pointer, aligned_zeros, at, first, load, splat, store

SLICE = 2 * LANES
_LEAST_FILL = 4
"""With fewer entries, a piece of a diagonal costs more than they do one by one."""


def whole_slices(length: int) -> int:
    return -(-length // SLICE) * SLICE


class Rows(NamedTuple):
    """Compressed rows. Unsigned indices spare numba its test for a negative one."""

    starts: NDArray[np.uint64]
    columns: NDArray[np.uint32]
    values: Array


def rows_of(matrix: sparse.csr_array) -> Rows:
    return Rows(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float))


class Sliced(NamedTuple):
    """Each SLICE rows hold pieces of diagonals, which take vector loads. A band has little else."""

    starts: NDArray[np.uint64]
    """Where each slice's pieces start."""
    columns: Indices
    """The column of each piece's first entry."""
    values: Array
    """The entries, as (pieces, SLICE)."""
    rest: Rows
    """The entries that lie in no piece."""
    rest_rows: NDArray[np.uint32]


def sliced(rows: Indices, columns: Indices, values: Array, height: int) -> Sliced:
    """The matrix of these entries, whose duplicates add up. The height is whole slices."""
    rows, columns, values = (array[values != 0] for array in (rows, columns, values))
    lanes, span = rows % SLICE, int(columns.max(initial=0)) + 2 * SLICE
    keys, piece, fill = np.unique(
        rows // SLICE * span + columns - lanes + SLICE, return_inverse=True, return_counts=True
    )
    slices, begins = np.divmod(keys, span)
    # A gap in a piece multiplies by zero. It must not reach what no entry reads, which may be NaN.
    read = np.cumsum(np.bincount(columns + SLICE + 1, minlength=span + SLICE) > 0)
    kept = (fill >= _LEAST_FILL) & (read[begins + SLICE] - read[begins] == SLICE)
    inside, pieces = kept[piece], aligned_zeros(int(kept.sum()), SLICE)
    places = (np.cumsum(kept) - 1)[piece[inside]] * SLICE + lanes[inside]
    pieces.ravel()[:] = np.bincount(places, values[inside], pieces.size)
    rest = np.flatnonzero(~inside)
    rest = rest[np.argsort(rows[rest], kind="stable")]
    rest_rows, starts = np.unique(rows[rest], return_index=True)
    return Sliced(
        np.searchsorted(slices[kept], np.arange(height // SLICE + 1)).astype(np.uint64),
        begins[kept] - SLICE,
        pieces,
        Rows(np.append(starts, len(rest)).astype(np.uint64), columns[rest].astype(np.uint32), values[rest]),
        rest_rows.astype(np.uint32),
    )


@inlined
def _row_product(matrix: Rows, row: Any, x: Pointer) -> float:
    k, stop, one = matrix.starts[np.uint64(row)], matrix.starts[np.uint64(row + 1)], np.uint64(1)
    even = odd = 0.0
    while k + one < stop:
        even += matrix.values[k] * x[matrix.columns[k]]
        odd += matrix.values[k + one] * x[matrix.columns[k + one]]
        k += one + one
    if k < stop:
        even += matrix.values[k] * x[matrix.columns[k]]
    return even + odd


@part
def multiply(matrix: Sliced, x: Pointer, offset: Pointer, out: Pointer) -> None:
    """out = offset + matrix @ x."""
    values, piece = first(matrix.values), 0
    for index in range(len(matrix.starts) - 1):
        row, stop = index * SLICE, np.int64(matrix.starts[np.uint64(index + 1)])
        low, high = load(offset, row), load(offset, row + LANES)
        while piece < stop:
            column = matrix.columns[np.uint64(piece)]
            low += load(values, piece * SLICE) * load(x, column)
            high += load(values, piece * SLICE + LANES) * load(x, column + LANES)
            piece += 1
        store(out, row, low)
        store(out, row + LANES, high)
    for index in range(len(matrix.rest_rows)):
        out[matrix.rest_rows[index]] += _row_product(matrix.rest, index, x)


class Factors(NamedTuple):
    """L and U, without their unit diagonals."""

    lower: Rows
    upper: Rows
    pivots: Array
    """The pivots' reciprocals, which stand between L and U."""
    sources: NDArray[np.uint32]
    """Where each row of L finds its entry of b."""
    targets: NDArray[np.uint32]
    """Where each row of U puts its result."""


class Inverse(NamedTuple):
    """b ↦ scale × (I - G)⁻¹ (L U)⁻¹ b. The factors may be empty, and so may the weights."""

    factors: Factors
    remainder: Sliced
    """The matrix G."""
    weights: Array
    """A weight for each sweep of Chebyshev's iteration for (I - G)⁻¹."""
    scale: Array
    """The scale is left to the caller, who has a pass to make anyway."""


SCRATCH = 3
"""Vectors that `solve` needs as room to work."""


@inlined
def _substitute(f: Factors, b: Pointer, z: Pointer) -> None:
    for i in range(len(f.pivots)):
        z[i] = b[f.sources[i]] - _row_product(f.lower, i, z)
    for i in range(len(f.pivots) - 1, -1, -1):
        z[i] = f.pivots[np.uint64(i)] * z[i] - _row_product(f.upper, i, z)
        b[f.targets[np.uint64(i)]] = z[i]


@inlined
def _iterate(inverse: Inverse, b: Pointer, scratch: Pointer) -> None:
    """x[k + 1] = x[k - 1] + weight × (b + G x[k] - x[k - 1]), from 0 and b."""
    size = len(inverse.scale)
    before, now, swept = scratch, at(scratch, size), at(scratch, 2 * size)
    for i in range(0, size, LANES):
        store(before, i, splat(0.0))
        store(now, i, load(b, i))
    for sweep in range(len(inverse.weights)):
        multiply(inverse.remainder, now, b, swept)
        weight, after = splat(inverse.weights[sweep]), before if sweep + 1 < len(inverse.weights) else b
        for i in range(0, size, LANES):
            store(after, i, load(before, i) + weight * (load(swept, i) - load(before, i)))
        before, now = now, after


@kernel
def solve(inverse: Inverse, b: Array, scratch: Array) -> None:
    """Apply the inverse to b in place, all but its scale."""
    _substitute(inverse.factors, first(b), first(scratch))
    if len(inverse.weights):
        _iterate(inverse, first(b), first(scratch))
