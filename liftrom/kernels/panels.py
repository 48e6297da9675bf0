"""Sparse matrices in panels of eight rows, and the solution of a symmetric system from factors held so.

Neighbouring rows of a finite-element operator or of a triangular factor have nearly the same columns. A
panel holds one vector for each column that any of its rows uses, so every operation is a vector operation.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, intrinsic, kernel, part
from liftrom.kernels.lanes import (
    _LANES,
    LANES,
    Pointer,
    aligned_zeros,
    at,
    first,
    load,
    padded,
    splat,
    store,
    total,
)


class Panels(NamedTuple):
    rows: Indices
    """The first row of each panel."""
    starts: Indices
    """Where each panel's columns begin, and where the last one's end."""
    columns: NDArray[np.uint32]
    blocks: Indices
    """Where each panel's vectors begin among the values. Panels with equal values may share them."""
    values: Array
    """(vectors, LANES)"""


@kernel
def _gather(indptr: Indices, indices: Indices, rows: Indices, width: int) -> tuple[Indices, Indices, Indices]:
    """The panels' starts and columns, and the place of each of the matrix's entries among their values."""
    starts, columns = np.zeros(len(rows) + 1, np.int64), np.empty(len(indices), np.int64)
    latest, places, count = np.full(width, -1), np.empty(len(indices), np.int64), 0
    for panel in range(len(rows)):
        for row in range(rows[panel], min(rows[panel] + LANES, len(indptr) - 1)):
            for entry in range(indptr[row], indptr[row + 1]):
                if latest[indices[entry]] < starts[panel]:
                    latest[indices[entry]], columns[count] = count, indices[entry]
                    count += 1
                places[entry] = latest[indices[entry]] * LANES + row - rows[panel]
        starts[panel + 1] = count
    return starts, columns[:count], places


def panels_of(matrix: sparse.csr_array, stacked: int = 1) -> Panels:
    """The panels of a matrix without duplicate entries.

    If it is `stacked` from several operators of whole panels, their panels take turns, and equal ones share
    their values. The components of a solid then read one copy, while it is in the cache.
    """
    rows = np.arange(0, matrix.shape[0], LANES).reshape(stacked, -1).T.ravel()
    pattern = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))
    starts, columns, places = _gather(*pattern, rows, matrix.shape[1])
    values, blocks = aligned_zeros(len(columns), LANES), starts[:-1].copy()
    values.ravel()[places] = matrix.data
    for group in range(0, len(rows), stacked) if stacked > 1 else ():
        seen = dict[bytes, int]()
        for panel in range(group, group + stacked):
            blocks[panel] = seen.setdefault(
                values[starts[panel] : starts[panel + 1]].tobytes(), starts[panel]
            )
    return Panels(rows, starts, columns.astype(np.uint32), blocks, values)


@intrinsic
def _vector(_typing: Any, values: Any, index: Any) -> Any:
    """Row `index` of a panel's values as a vector of doubles, whether they are kept as doubles or singles."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kept = ir.VectorType(context.get_value_type(values.dtype), LANES)
        rows = builder.bitcast(context.make_array(values)(context, builder, args[0]).data, kept.as_pointer())
        row = builder.load(builder.gep(rows, [args[1]]), align=4)
        return builder.fpext(row, context.get_value_type(signature.return_type))

    return _LANES(values, types.int64), generate


@inlined
def _product(matrix: Panels, panel: Any, x: Pointer) -> Any:
    k, stop = matrix.starts[np.uint64(panel)], matrix.starts[np.uint64(panel + 1)]
    values, shift = matrix.values, matrix.blocks[np.uint64(panel)] - k
    even = odd = splat(0.0)
    while k + 1 < stop:
        even += _vector(values, shift + k) * splat(x[matrix.columns[np.uint64(k)]])
        odd += _vector(values, shift + k + 1) * splat(x[matrix.columns[np.uint64(k + 1)]])
        k += 2
    if k < stop:
        even += _vector(values, shift + k) * splat(x[matrix.columns[np.uint64(k)]])
    return even + odd


@inlined
def _scatter(matrix: Panels, panel: Any, x: Any, sums: Pointer) -> None:
    """Add panelᵀ x to `sums`, which has a vector for each column. Their lanes are added up once, later."""
    start, stop = matrix.starts[np.uint64(panel)], matrix.starts[np.uint64(panel + 1)]
    values, shift = matrix.values, matrix.blocks[np.uint64(panel)] - start
    for k in range(start, stop):
        place = np.int64(matrix.columns[np.uint64(k)]) * LANES
        store(sums, place, load(sums, place) + _vector(values, shift + k) * x)


@inlined
def _collect(sums: Pointer, column: int) -> float:
    """The sum that `_scatter` has gathered for a column, which is cleared for the next use."""
    found = total(load(sums, column * LANES))
    store(sums, column * LANES, splat(0.0))
    return found


@part
def add_product(matrix: Panels, x: Pointer, factor: float, offset: Pointer, out: Pointer) -> None:
    """out = offset + factor × matrix @ x."""
    for panel in range(len(matrix.rows)):
        row = matrix.rows[np.uint64(panel)]
        store(out, row, load(offset, row) + splat(factor) * _product(matrix, panel, x))


@part
def add_transposed_product(matrix: Panels, x: Pointer, sums: Array, out: Pointer) -> None:
    """out += matrixᵀ @ x. `sums` is (columns, LANES) of zeros, and is left so."""
    for panel in range(len(matrix.rows)):
        _scatter(matrix, panel, load(x, matrix.rows[np.uint64(panel)]), first(sums))
    for column in range(len(sums)):
        out[column] += _collect(first(sums), column)


class SymmetricFactors(NamedTuple):
    """A = Uᵀ D U in a fill-reducing order, with U upper triangular with a unit diagonal, and D diagonal."""

    upper: Panels
    """U without its diagonal blocks of LANES rows, in single precision: a solve waits on the memory.

    That changes A by 1e-7 of the root of its condition number, which the iteration around the solve mends.
    """
    inverses: Array
    """(panels, 2, LANES, LANES): the inverse of each diagonal block, and the transpose of that."""
    pivots: Array
    """The reciprocals of the diagonal of D."""
    order: Indices
    """The row of A that each row of U stands for."""


def panel_factors(lu: SuperLU) -> SymmetricFactors:
    """The factors that SuperLU found for a symmetric matrix without pivoting, of which one half suffices."""
    upper, size = sparse.csr_array(lu.U), padded(lu.shape[0])
    rows, pivots = np.repeat(np.arange(lu.shape[0]), np.diff(upper.indptr)), np.ones(size)
    pivots[: lu.shape[0]] = 1 / upper.diagonal()
    upper.data *= pivots[rows]
    inside, blocks = rows // LANES == upper.indices // LANES, np.tile(np.eye(LANES), (size // LANES, 1))
    blocks[rows[inside], upper.indices[inside] % LANES] = upper.data[inside]
    upper.data[inside] = 0
    upper.eliminate_zeros()
    inverses = aligned_zeros(size // LANES, 2, LANES, LANES)
    inverses[:, 0] = np.linalg.inv(blocks.reshape(-1, LANES, LANES))
    inverses[:, 1] = inverses[:, 0].swapaxes(1, 2)
    order = np.r_[np.argsort(lu.perm_c), lu.shape[0] : size]
    panels = panels_of(upper)
    return SymmetricFactors(panels._replace(values=panels.values.astype(np.float32)), inverses, pivots, order)


@inlined
def _combination(vectors: Pointer, x: Pointer) -> Any:
    even = odd = splat(0.0)
    for lane in range(0, LANES, 2):
        even += load(vectors, lane * LANES) * splat(x[lane])
        odd += load(vectors, lane * LANES + LANES) * splat(x[lane + 1])
    return even + odd


@part
def solve_symmetric(factors: SymmetricFactors, b: Pointer, z: Pointer, sums: Array) -> None:
    """b ↦ A⁻¹ b in place. z is room for one vector, and `sums` as in `add_transposed_product`."""
    inverses, order = first(factors.inverses), factors.order
    for row in range(0, len(order), LANES):
        for i in range(row, row + LANES):
            z[i] = b[order[np.uint64(i)]] - _collect(first(sums), i)
        solved = _combination(at(inverses, 2 * LANES * row), at(z, row))
        _scatter(factors.upper, row // LANES, solved, first(sums))
        store(z, row, solved * load(first(factors.pivots), row))
    for row in range(len(order) - LANES, -1, -LANES):
        store(z, row, load(z, row) - _product(factors.upper, row // LANES, z))
        store(z, row, _combination(at(inverses, LANES * (2 * row + LANES)), at(z, row)))
    for i in range(len(order)):
        b[order[np.uint64(i)]] = z[i]
