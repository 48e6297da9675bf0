"""Fixed nodes, as finite-element codes leave them in their matrices."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from liftrom.arrays import Array, Indices

_STIFFER, _HEAVIER = 1e2, 1e12
"""A spring so much stiffer than an element holds its node to a hundredth of the element's stretch."""
_SURPLUS = 2e-3
"""A row sum below this share of the diagonal may come from printing."""


def _links(matrix: sparse.csr_array) -> sparse.csr_array:
    """The sizes of the entries off the diagonal."""
    links = abs(sparse.csr_array(sparse.triu(matrix, 1) + sparse.tril(matrix, -1)))
    links.eliminate_zeros()
    return links


def _penalised(matrix: sparse.csr_array, factor: float) -> Array:
    diagonal, links = matrix.diagonal(), _links(matrix).sum(axis=1)
    others = diagonal[diagonal <= factor * links] if links.any() else diagonal[diagonal > 0]
    usual = np.inf if not len(others) else np.median(others) if links.any() else 1e10 * others.min()
    return (diagonal > factor * links) & (diagonal > factor * usual)


def _surplus(matrix: sparse.csr_array) -> Array:
    """The row sums that are not zero. A Laplacian has them only where it has lost entries."""
    sums = matrix.sum(axis=1)
    return np.where(abs(sums) > _SURPLUS * abs(matrix.diagonal()), sums, 0)


def _held_by_springs(stiffness: sparse.csr_array, mass: sparse.csr_array) -> Array:
    """Which nodes have a penalty. A stiff mount is none if its mass is so heavy that it swings."""
    stiff, springs, masses = _penalised(stiffness, _STIFFER), stiffness.diagonal(), mass.diagonal()
    if not (others := np.logical_not(stiff) & (masses > 0) & (springs > 0)).any():
        return stiff
    swings = springs < _STIFFER / 10 * np.median(springs[others] / masses[others]) * masses
    # Some codes add one and the same huge number to both matrices.
    return stiff & (np.isclose(springs, masses, rtol=1e-3, atol=0) | ~swings)


def _are_modes(alone: Array, mass: sparse.csr_array) -> bool:
    """Whether the rows of K with only a diagonal entry are modes, as in Craig-Bampton matrices.

    M couples modes to the other unknowns but not to each other. Fixed nodes that M still couples are
    neighbours of each other or, at the two ends of a line, share no neighbour and have no unit mass.
    """
    roots = np.sqrt(abs(mass.diagonal()))
    links = _links(mass).tocoo()
    real = (links.data > 1e-6 * roots[links.row] * roots[links.col]) & alone[links.row]
    rows, columns = links.row[real], links.col[real]
    if not len(rows) or alone[columns].any():
        return False
    return bool(np.bincount(columns).max() > 1 or np.allclose(roots[rows], 1))


def detect_fixed(stiffness: sparse.csr_array, mass: sparse.csr_array) -> dict[str, Indices]:
    """The fixed nodes, by the way in which the matrices hold them."""
    links = _links(stiffness)
    if not links.nnz:  # Oscillators that nothing couples.
        return {}
    alone, pulls = links.sum(axis=1) == 0, links.sum(axis=0) > 0
    modes = alone & ~pulls & (mass.diagonal() != 0)
    modes &= _are_modes(modes, mass)
    penalised = _held_by_springs(stiffness, mass) & ~modes | _penalised(mass, _HEAVIER) & ~alone
    lost = (stiffness.diagonal() != 0) & _surplus(stiffness)[~alone].any()
    # The last row of a lone triangle is empty too, but then no link has its mirror image.
    mirrored = links.multiply(links.T).nnz > 0
    rows = alone & mirrored & (pulls | lost | (mass.diagonal() == 0)) & ~penalised & ~modes
    found = {
        "a penalty on the diagonal": penalised,
        "identity rows": rows & (rows & pulls).any(),
        "identity rows and columns": rows & ~(rows & pulls).any(),
    }
    return {how: np.flatnonzero(nodes) for how, nodes in found.items() if nodes.any()}


def decoupled(matrix: sparse.csr_array, fixed: Indices) -> sparse.csr_array:
    """The matrix with the rows and columns of the fixed nodes empty."""
    if not len(fixed):
        return matrix
    keep = sparse.diags_array(1.0 * ~np.isin(np.arange(matrix.shape[0]), fixed))
    return sparse.csr_array(keep @ matrix @ keep).sorted_indices()


@dataclass(frozen=True)
class Coupling:
    """`columns` @ the fixed nodes' values is what they add to K q at the free nodes."""

    columns: sparse.csr_array
    rivals: Indices | None
    """For each entry that was restored from a row sum, the columns that it may belong to.

    None if the entries are gone, and the row sums do not show them.
    """

    @property
    def restored(self) -> bool:
        return self.rivals is None or len(self.rivals) > 0

    def doubt(self, values: Array) -> float:
        """How far off the value may be with which a fixed node pulls."""
        if self.rivals is None:
            return float(abs(values).max())
        return float(np.ptp(values[self.rivals], axis=1).max(initial=0))


def _nearest(
    matrix: sparse.csr_array, rows: Indices, gone: Indices, positions: Array
) -> tuple[Array, Indices]:
    """Which rows lie beside a node that is gone, and for each the likeliest of those, the nearest first."""
    links = _links(matrix)[rows].tocoo()
    if not positions.shape[1]:
        if abs(links.col - rows[links.row]).max(initial=0) > 1:
            return np.ones(len(rows), bool), np.broadcast_to(np.arange(len(gone)), (1, len(gone)))
        positions = np.arange(matrix.shape[0])[:, None]
    reach, axes = np.zeros(len(rows)), int(np.count_nonzero(np.ptp(positions, axis=0)))
    np.maximum.at(reach, links.row, np.linalg.norm(positions[rows[links.row]] - positions[links.col], axis=1))
    ranks = list(range(1, min(2 * axes - 1, len(gone)) + 1)) or [1]
    distances, near = scipy.spatial.KDTree(positions[gone]).query(positions[rows], ranks)
    beside = (distances[:, 0] <= 4 * reach) | (reach == 0)
    return beside, np.where(distances <= 1.6 * distances[:, :1], near, near[:, :1])[beside]


def coupling_of(matrix: sparse.csr_array, fixed: Indices, positions: Array) -> Coupling:
    """Where the fixed nodes' columns are gone, a neighbour's row sum is minus the entries that it lost."""
    free, links = ~np.isin(np.arange(matrix.shape[0]), fixed), _links(matrix)
    columns = sparse.csr_array(sparse.diags_array(1.0 * free) @ matrix[:, fixed])
    gone = np.flatnonzero((abs(columns).sum(axis=0) == 0) & (matrix.diagonal()[fixed] != 0))
    surplus, linked = _surplus(matrix) * free, free & (links.sum(axis=1) > 0)
    rows, sure = np.flatnonzero(surplus * linked), np.zeros((0, 1), np.int64)
    if not len(gone) or not len(rows):
        return Coupling(columns, sure)
    if len(rows) == linked.sum() > 2:  # It holds more than a Laplacian.
        return Coupling(columns, sure if columns.count_nonzero() else None)
    beside, near = _nearest(matrix, rows, fixed[gone], positions)
    rows = rows[beside]
    entries = (-surplus[rows], (rows, np.broadcast_to(gone[near[:, 0]], len(rows))))
    return Coupling(columns + sparse.csr_array(entries, shape=columns.shape), gone[near])
