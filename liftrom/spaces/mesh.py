"""A space given by matrices, M q'' = -K q - m∘g'(q): a user's own, or those of liftrom's elements."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from liftrom.arrays import Array, Indices
from liftrom.errors import InputError, warn
from liftrom.spaces.cells import Body
from liftrom.spaces.fixed import Coupling, decoupled
from liftrom.spaces.sites import Sites

_ROUNDING = 1e-8
"""Relative. Matrices are often saved as text, with fewer digits than a double has."""


@dataclass(frozen=True, eq=False)
class Mesh:
    stiffness: sparse.csr_array
    mass: sparse.csr_array
    nodal_weights: Array
    """The weights of a sum over the unknowns. They are zero at the fixed ones."""
    positions: Array
    """(unknowns, d), and (unknowns, 0) where the user gave none."""
    given: Mapping[str, Any] = field(default_factory=dict)
    """Further matrices and load vectors, by the names that the equation calls them."""
    cells: Mapping[str, Indices] = field(default_factory=dict)
    """The nodes of each cell, (cells, nodes), by meshio's name of their kind."""
    couplings: Mapping[str, Coupling] = field(default_factory=dict)
    """Of the fixed nodes, in K ("") or in each given stiffness, until the equation states their pull."""
    components: int = 1
    """The unknowns at a node. Unknown number node × components + component is that component."""
    fixed_unknowns: Indices | None = None
    """The fixed unknowns, if they are not simply those whose weight is zero."""
    site_sets: Mapping[str, Sites] = field(default_factory=dict)
    """The sets of sites other than the nodes, by name. Their operators read no fixed unknown."""
    media: Mapping[str, Array] = field(default_factory=dict)
    """The symbols other than the axes that vary in space, each with a value for each unknown."""
    assembled: bool = False
    """Whether liftrom assembled it on its cells, whose shape functions then give a field anywhere."""

    def __getstate__(self) -> dict[str, Any]:
        """All but the mass's factors, which cannot be pickled, and are made again when they are needed."""
        return {name: value for name, value in vars(self).items() if name != "mass_factors"}

    @cached_property
    def body(self) -> Body:
        """The nodes and the cells."""
        return Body(self.positions[:: self.components], self.cells)

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple("xyz"[: self.positions.shape[1]])

    @property
    def size(self) -> int:
        return len(self.nodal_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) if self.components == 1 else (self.size // self.components, self.components)

    @cached_property
    def fixed(self) -> Indices:
        """The unknowns that nothing moves: their rows and columns are empty but for a mass."""
        return np.flatnonzero(self.nodal_weights == 0) if self.fixed_unknowns is None else self.fixed_unknowns

    @cached_property
    def diagonal_mass(self) -> bool:
        return bool(self.mass.count_nonzero() == self.size)

    @cached_property
    def mass_factors(self) -> tuple[sparse.csr_array, SuperLU]:
        """Returns C with CᵀC = M, and the factorisation that solves with M."""
        factors = symmetric_factors(self.mass)
        root = sparse.diags_array(factors.U.diagonal() ** -0.5) @ sparse.csc_array(factors.U)
        return sparse.csr_array(root[:, factors.perm_c]), factors

    def coordinates(self, rows: slice) -> dict[str, Array]:
        media = {name: values[rows] for name, values in sorted(self.media.items())}
        return dict(zip("xyz", self.positions[rows].T, strict=False)) | media

    def weights(self, rows: slice) -> Array:
        return self.nodal_weights[rows]

    def mass_rows(self, rows: slice) -> sparse.csr_array:
        return self.mass[rows]

    def stiffness_rows(self, rows: slice) -> sparse.csr_array:
        return self.stiffness[rows]

    def solver(self, mass: float, stiffness: float, weights: float) -> Callable[[Array], Array]:
        """b ↦ (mass M + stiffness K + weights diag(m))⁻¹ b, factorised once."""
        lumped = sparse.diags_array(self.nodal_weights)
        return symmetric_factors(mass * self.mass + stiffness * self.stiffness + weights * lumped).solve


def symmetric_factors(matrix: sparse.csr_array) -> SuperLU:
    """Factorise without pivoting, which gives L D Lᵀ. SciPy has no sparse Cholesky."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _is_definite(matrix: sparse.csr_array, margin: float) -> bool:
    """Whether, scaled to a unit diagonal, the matrix has no pivot below the margin."""
    if (matrix.diagonal() <= 0).any():
        return False
    scaling = sparse.diags_array(matrix.diagonal() ** -0.5)
    try:
        factors = symmetric_factors(scaling @ matrix @ scaling)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and factors.U.diagonal().min() > margin)


def is_semidefinite(matrix: sparse.csr_array) -> bool:
    """Whether the matrix is semidefinite, to the digits with which it may have been saved."""
    diagonal = abs(matrix.diagonal())
    return _is_definite(matrix + 100 * _ROUNDING * sparse.diags_array(np.where(diagonal, diagonal, 1)), 0)


def symmetrised(matrix: sparse.csr_array, where: str) -> sparse.csr_array:
    skew, diagonal = abs(matrix - matrix.T).tocoo(), abs(matrix.diagonal())
    # Against each entry and its own nodes: a penalty of 1e30 elsewhere must not hide it.
    entries = abs(matrix[skew.row, skew.col]) if skew.nnz else 0
    scale = np.maximum(entries, np.minimum(diagonal[skew.row], diagonal[skew.col]))
    if (odd := skew.data > 10 * _ROUNDING * scale).any():
        worst = (skew.data * odd).argmax()
        i, j = skew.row[worst], skew.col[worst]
        triangular = not (sparse.triu(matrix, 1).count_nonzero() and sparse.tril(matrix, -1).count_nonzero())
        raise InputError(
            f"{where} is not symmetric: entry ({i + 1}, {j + 1}) is {matrix[i, j]:.6g} and "
            f"({j + 1}, {i + 1}) is {matrix[j, i]:.6g}, counting from 1. "
            + ("Save both triangles." if triangular else "List any fixed nodes in [matrices] fixed.")
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def _default_weights(mass: sparse.csr_array, where: str | None) -> Array:
    """The nodal weights from a mass. With `where`, which names that, a choice among several is a warning."""
    row_sums, diagonal = mass.sum(axis=1), mass.diagonal()
    if (row_sums > _ROUNDING * diagonal).all():
        return row_sums
    if where:
        warn(
            f"{where} has row sums that are not positive, as higher-order elements do. The nodal weights are "
            "its diagonal, scaled to the total mass. Give `weights` to choose others."
        )
    return diagonal * (row_sums.sum() / diagonal.sum())


def checked_mesh(
    stiffness: sparse.csr_array,
    mass: sparse.csr_array | None = None,
    weights: Array | None = None,
    positions: Array | None = None,
    *,
    fixed: Indices | None = None,
    describe: Callable[[str], str] = "the {}".format,
    weights_matter: bool = True,
) -> Mesh:
    """A Mesh, or the reason why these matrices have no conserved energy.

    `describe` turns "stiffness", "mass" or "weights" into what a message calls it.
    """
    size = stiffness.shape[0]
    mass = sparse.eye_array(size, format="csr") if mass is None else mass
    if mass.shape != stiffness.shape:
        raise InputError(
            f"{describe('mass')} is {mass.shape[0]} × {mass.shape[1]}, but {describe('stiffness')} is "
            f"{size} × {size}. Their sizes must match."
        )
    fixed = np.zeros(0, np.int64) if fixed is None else fixed
    free = ~np.isin(np.arange(size), fixed)
    if len(fixed):
        own = sparse.diags_array(np.median(mass.diagonal()[free]) * ~free)
        stiffness, mass = decoupled(stiffness, fixed), sparse.csr_array(decoupled(mass, fixed) + own)
    stiffness, mass = symmetrised(stiffness, describe("stiffness")), symmetrised(mass, describe("mass"))
    if not _is_definite(mass, 1e-11):
        raise InputError(
            f"{describe('mass')} is singular or not positive definite. Remove the nodes that have no mass."
        )
    if not is_semidefinite(stiffness):
        negated = is_semidefinite(-stiffness)
        raise InputError(
            f"{describe('stiffness')} "
            + ("has the wrong sign: it is negative semidefinite" if negated else "has negative eigenvalues")
            + ". In M q'' = -K q - g'(q), K is positive semidefinite, like minus the Laplacian."
        )
    if weights is None:
        weights = np.zeros(size)
        own = mass[free][:, free] if len(fixed) else mass
        weights[free] = _default_weights(own, describe("mass") if weights_matter else None)
    if (bad := (weights < 0) & free).any():
        raise InputError(f"{describe('weights')}: entry {bad.argmax() + 1} is not positive, nor zero.")
    if not weights[free].any():
        raise InputError(
            f"{describe('weights')}: every entry is zero. Give each node its share of the volume."
        )
    return Mesh(
        stiffness,
        mass,
        np.where(free, weights, 0.0),
        np.empty((size, 0)) if positions is None else positions,
        fixed_unknowns=None if weights[free].all() else fixed,
    )
