"""Inverses of a step's matrix, for kernels: its diagonal, a polynomial in it, or its factors."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu

from liftrom.arrays import Array
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.sparse import SCRATCH, Factors, Inverse, rows_of, solve, whole_slices
from liftrom.solvers.layout import places, sliced_blocks
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import symmetric_factors
from liftrom.spaces.space import Space

_NO_ROWS = rows_of(sparse.csr_array((0, 0)))
_NO_FACTORS = Factors(_NO_ROWS, _NO_ROWS, _NO_ROWS.values, _NO_ROWS.columns, _NO_ROWS.columns)
_NO_REMAINDER = sliced_blocks([], 0)
_GOOD_ENOUGH = 0.03
"""The share of an error that an inverse may leave. The force's own change leaves about as much."""


def _scaling(diagonal: Array, nodes: int) -> Inverse:
    scale = aligned_zeros(len(diagonal) // nodes, whole_slices(nodes))
    scale[:, :nodes] = 1 / diagonal.reshape(-1, nodes)
    return Inverse(_NO_FACTORS, _NO_REMAINDER, np.zeros(0), scale.ravel())


def _substitution(lu: SuperLU, nodes: int) -> Inverse:
    size, pivots = lu.shape[0], 1 / lu.U.diagonal()
    at = places(size // nodes, nodes).astype(np.uint32)
    lower, upper = sparse.tril(lu.L, -1, "csr"), sparse.diags_array(pivots) @ sparse.triu(lu.U, 1, "csr")
    factors = Factors(
        rows_of(lower), rows_of(upper.tocsr()), pivots, at[np.argsort(lu.perm_r)], at[np.argsort(lu.perm_c)]
    )
    return _scaling(np.ones(size), nodes)._replace(factors=factors)


def exact_inverse(matrix: sparse.csr_array, nodes: int) -> Inverse:
    """The inverse of a positive definite matrix for stacked fields of so many nodes."""
    if matrix.count_nonzero() == matrix.shape[0]:
        return _scaling(matrix.diagonal(), nodes)
    return _substitution(symmetric_factors(matrix), nodes)


def _polynomial(matrix: sparse.csr_array, nodes: int, spread: float, most_sweeps: float) -> Inverse | None:
    """Chebyshev's inverse, for a remainder whose eigenvalues are all real or all imaginary, to `spread`."""
    scaling, at = _scaling(matrix.diagonal(), nodes), places(matrix.shape[0] // nodes, nodes)
    remainder = (sparse.diags_array(matrix.diagonal()) - matrix) @ sparse.diags_array(scaling.scale[at])
    real = remainder.multiply(remainder.T).sum() > 0
    if not spread < (1 if real else 1e4):
        return None
    sweeps = math.ceil(math.log(6 / _GOOD_ENOUGH) / (math.acosh if real else math.asinh)(1 / spread)) - 1
    if sweeps > most_sweeps:
        return None
    weights = [2.0]
    for _ in range(sweeps):
        weights.append(1 / (1 - (1 if real else -1) * spread**2 * weights[-1] / 4))
    sliced = sliced_blocks([(remainder, at, at)], len(scaling.scale))
    return scaling._replace(remainder=sliced, weights=np.array(weights[1:]))


def _candidates(matrix: sparse.csr_array, space: Space, spread: float) -> Iterator[Inverse]:
    """Factors cost little on a line. In a plane they outgrow the memory, and in a box they take minutes.

    For Schrödinger on 128², exact factors have 138 entries in a row, where 20 leave 0.2% of an error.
    """
    axes = len(space.axes) if isinstance(space, Grid) else 2
    most_sweeps = (3, max(30, space.size / 500), math.inf)[axes - 1]
    if polynomial := _polynomial(matrix, space.size, spread, most_sweeps):
        yield polynomial
    for tolerance in (1e-3, 3e-5, 1e-7):
        with suppress(RuntimeError):
            options = {"SymmetricMode": True}
            lu = spilu(matrix.tocsc(), tolerance, 30, "basic", "MMD_AT_PLUS_A", 0, options=options)
            yield _substitution(lu, space.size)


def _contraction(matrix: sparse.csr_array, inverse: Inverse, nodes: int) -> float:
    at, error = places(matrix.shape[0] // nodes, nodes), np.random.default_rng(0).random(matrix.shape[0])
    b, scratch = aligned_zeros(len(inverse.scale)), aligned_zeros(SCRATCH * len(inverse.scale))
    for _ in range(4):
        error /= np.linalg.norm(error) or 1
        b[at] = matrix @ error
        solve(inverse, b, scratch)
        error -= (inverse.scale * b)[at]
    return float(np.linalg.norm(error))


@np.errstate(all="ignore")
def near_inverse(matrix: sparse.csr_array, space: Space) -> Inverse:
    """The cheapest inverse with which an iteration converges quickly."""
    entries, diagonal, n = matrix.tocoo(), matrix.diagonal(), space.size
    spread = (np.bincount(entries.row, abs(entries.data), len(diagonal)) / abs(diagonal)).max() - 1
    if spread <= 0.025:  # Row sums are exact for smooth fields, which dominate.
        within_field = entries.data * (entries.row // n == entries.col // n)
        return _scaling(np.bincount(entries.row, within_field).astype(float), n)
    if spread > 0.15:
        for inverse in _candidates(matrix, space, spread):
            if _contraction(matrix, inverse, n) <= _GOOD_ENOUGH:
                return inverse
        with suppress(RuntimeError):  # It is singular, and the step will fail.
            return _substitution(symmetric_factors(matrix), n)
    return _scaling(diagonal, n)
