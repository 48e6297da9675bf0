"""Inverses of a step's matrix, for kernels: its diagonal, incomplete factors, or exact ones."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu

from liftrom.arrays import Array
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.sparse import Inverse, Rows, rows_of, whole_slices
from liftrom.solvers.layout import places
from liftrom.spaces.mesh import symmetric_factors

_NO_ROWS = Rows(np.zeros(1, np.uint64), np.zeros(0, np.uint32), np.zeros(0))
_GOOD_ENOUGH = 0.03
"""The share of an error that incomplete factors may leave. The force's own change leaves about as much."""


def _scaling(diagonal: Array, nodes: int) -> Inverse:
    scale = aligned_zeros(len(diagonal) // nodes, whole_slices(nodes))
    scale[:, :nodes] = 1 / diagonal.reshape(-1, nodes)
    return Inverse(_NO_ROWS, _NO_ROWS, _NO_ROWS.values, _NO_ROWS.columns, _NO_ROWS.columns, scale.ravel())


def _substitution(factors: SuperLU, nodes: int) -> Inverse:
    size, pivots = factors.shape[0], 1 / factors.U.diagonal()
    at = places(size // nodes, nodes).astype(np.uint32)
    return Inverse(
        rows_of(sparse.tril(factors.L, -1, "csr")),
        rows_of(sparse.diags_array(pivots).tocsr() @ sparse.triu(factors.U, 1, "csr")),
        pivots,
        at[np.argsort(factors.perm_r)],
        at[np.argsort(factors.perm_c)],
        _scaling(np.ones(size), nodes).scale,
    )


def exact_inverse(matrix: sparse.csr_array, nodes: int) -> Inverse:
    """Of a positive definite matrix for stacked fields of so many nodes."""
    if matrix.count_nonzero() == matrix.shape[0]:
        return _scaling(matrix.diagonal(), nodes)
    return _substitution(symmetric_factors(matrix), nodes)


def _contraction(matrix: sparse.csr_array, factors: SuperLU) -> float:
    error = np.random.default_rng(0).random(matrix.shape[0])
    for _ in range(4):
        error /= np.linalg.norm(error) or 1
        error -= factors.solve(matrix @ error)
    return float(np.linalg.norm(error))


def _sweeping_diagonal(matrix: sparse.csr_array, nodes: int) -> Array | None:
    """For Jacobi sweeps, if they contract quickly enough to beat a substitution."""
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    spread = (np.bincount(entries.row, abs(entries.data), len(diagonal)) / abs(diagonal)).max() - 1
    if spread <= 0.025:  # Row sums are exact for smooth fields, which dominate.
        return np.bincount(entries.row, entries.data * (entries.row // nodes == entries.col // nodes))
    line = matrix.nnz <= 3 * len(diagonal) ** 2 // nodes  # Its factors have no fill.
    return diagonal if spread <= (0.2 if line else 0.5) else None


@np.errstate(all="ignore")
def near_inverse(matrix: sparse.csr_array, nodes: int) -> Inverse:
    """The cheapest with which an iteration converges quickly.

    Exact factors for Schrödinger on 128² have 138 entries in a row, where 20 leave only 0.2% of an error.
    """
    if (diagonal := _sweeping_diagonal(matrix, nodes)) is not None:
        return _scaling(diagonal, nodes)
    for tolerance in (1e-3, 3e-5, 1e-7, 0):
        try:
            factors = _factors(matrix, tolerance)
        except RuntimeError:
            continue
        if not tolerance or _contraction(matrix, factors) <= _GOOD_ENOUGH:
            return _substitution(factors, nodes)
    return _scaling(matrix.diagonal(), nodes)  # It is singular, and the step will fail.


def _factors(matrix: sparse.csr_array, tolerance: float) -> SuperLU:
    if not tolerance:
        return symmetric_factors(matrix)
    return spilu(matrix.tocsc(), tolerance, 30, "basic", "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
