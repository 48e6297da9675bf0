"""From [matrices] to a mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices, Point, columns_of, for_point
from liftrom.errors import InputError, warn
from liftrom.imports.placement import read_on_unknowns
from liftrom.readers.digits import printed_digits, rounding_errors
from liftrom.readers.fields import read_mesh, read_numbers
from liftrom.readers.matrices import read_symmetric
from liftrom.readers.source import Source
from liftrom.spaces.fixed import coupling_of, decoupled, detect_fixed
from liftrom.spaces.mesh import Mesh, checked_mesh, is_semidefinite, symmetrised
from liftrom.study.schema import Study
from liftrom.study.settings import parts
from liftrom.study.user_sites import weighs_nodes
from liftrom.symbolic.evaluation import evaluate

_MOST_SUMS, _SUMS = 16, ("stiffness", "damping", "mass")
_PRINTED = range(3, 9)
"""The numbers of digits that are mended. Fewer are those of exact entries, and more need no mending."""


def _coefficients(study: Study, key: str, points: Sequence[Point]) -> Array:
    """The coefficients of a sum of matrices, as (points, parts)."""
    columns, listed = columns_of(points), parts(study, key).values()
    return np.column_stack(
        [np.broadcast_to(evaluate(p.coefficient, columns).real, len(points)) for p in listed]
    )


def _sum(coefficients: Array, matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sum(c * matrix for c, matrix in zip(coefficients, matrices, strict=True)))


def _doubtful(coefficients: Array, matrices: Sequence[sparse.csr_array]) -> list[int]:
    """The rows whose sums must be factorised. Semidefinite sums form a cone, so its edges decide."""
    lengths = np.linalg.norm(coefficients, axis=1, keepdims=True)
    directions = coefficients / np.where(lengths, lengths, 1)
    rows = np.unique(directions.round(12), axis=0, return_index=True)[1]
    if len(rows) > len(matrices) and all(map(is_semidefinite, matrices)):
        rows = rows[(directions[rows] < 0).any(axis=1)]
    rows = rows[lengths[rows, 0] > 0]
    if len(rows) > _MOST_SUMS:
        spread = rows[:: len(rows) // _MOST_SUMS + 1]
        rows = np.r_[spread, rows[directions[rows].argmin(axis=0)], rows[directions[rows].argmax(axis=0)]]
    return sorted(set(rows.tolist()))


def _is_definite(matrix: sparse.csr_array) -> bool:
    """Whether it stays semidefinite when its diagonal loses a little more than the slack for rounding."""
    diagonal = matrix.diagonal()
    return bool(diagonal.min() > 0) and is_semidefinite(matrix - sparse.diags_array(1.001e-6 * diagonal))


def _singular(coefficients: Array, matrices: Sequence[sparse.csr_array]) -> int | None:
    """A row whose sum is no mass matrix. Fixed nodes, which no part holds, are left out."""
    free = np.flatnonzero(sum(abs(matrix.diagonal()) for matrix in matrices))
    matrices = [matrix[free][:, free] for matrix in matrices]
    rows = [*_doubtful(coefficients, matrices), *coefficients.argmin(axis=0), *coefficients.argmax(axis=0)]
    bad = (row for row in sorted(set(rows)) if not _is_definite(_sum(coefficients[row], matrices)))
    return next(bad, None)


def check_sums(study: Study, given: Mapping[str, Any], points: Sequence[Point]) -> None:
    for key in _SUMS:
        if points and (matrices := [given[name] for name in parts(study, key)]):
            coefficients = _coefficients(study, key, points)
            if key == "mass" and (row := _singular(coefficients, matrices)) is not None:
                cause = f"it is singular or not positive definite{for_point(points[row])}."
                raise study.error("matrices", key, f"{cause} Check the matrices and their coefficients.")
            for row in _doubtful(coefficients, matrices):
                if key != "mass" and not is_semidefinite(_sum(coefficients[row], matrices)):
                    cause = f"it has negative eigenvalues{for_point(points[row])}."
                    way_out = (
                        "It must be positive semidefinite: check the signs of matrices and coefficients."
                    )
                    raise study.error("matrices", key, f"{cause} {way_out}")


def _mended(matrix: sparse.csr_array, where: str) -> sparse.csr_array:
    """The matrix, with its diagonal moved within its printed digits if that makes it semidefinite."""
    if (digits := printed_digits(matrix.data)) not in _PRINTED or is_semidefinite(
        matrix := symmetrised(matrix, where)
    ):
        return matrix
    slack = sparse.csr_array((rounding_errors(matrix.data), matrix.indices, matrix.indptr), matrix.shape).sum(
        axis=1
    )
    sums = matrix.sum(axis=1)
    # A Laplacian's rows sum to zero, so restoring that is the best guess.
    for shift in (-sums * (abs(sums) <= slack), *(slack / 4**n for n in (3, 2, 1, 0))):
        if is_semidefinite(mended := sparse.csr_array(matrix + sparse.diags_array(shift))):
            warn(
                f"{where} is semidefinite only to its {digits} printed digits, so its diagonal was moved "
                "within their rounding. Save it with more digits."
            )
            return mended
    return matrix


def _nodes(numbers: Indices) -> str:
    return ", ".join(map(str, numbers[:6])) + f" and {len(numbers) - 6:,} more" * (len(numbers) > 6)


def fixed_nodes(
    stiffness: sparse.csr_array, mass: sparse.csr_array | None, listed: Indices | None, where: str
) -> Indices:
    """The fixed nodes that are listed or detected. An empty list means that there are none."""
    mass = sparse.eye_array(stiffness.shape[0], format="csr") if mass is None else mass
    fixed = np.zeros(0, np.int64) if listed is None else listed
    if mass.shape == stiffness.shape and (listed is None or len(listed)):
        for how, nodes in detect_fixed(stiffness, mass).items():
            if len(nodes := np.setdiff1d(nodes, fixed)):
                warn(
                    f"{where}: {len(nodes):,} nodes are fixed by {how}, and keep their starting values: "
                    f"{_nodes(nodes)}, counting from 0. If they move, set [matrices] fixed = []."
                )
                fixed = np.union1d(fixed, nodes)
    if len(fixed) == stiffness.shape[0]:
        raise InputError(f"{where}: every node is fixed, so nothing moves. Check the list of fixed nodes.")
    return fixed


def assembled_mesh(
    stiffness: sparse.csr_array,
    mass: sparse.csr_array | None,
    fixed: Indices,
    weights: Array | None = None,
    positions: Array | None = None,
    describe: Callable[[str], str] = "the {}".format,
    weights_matter: bool = True,
) -> Mesh:
    """A mesh from matrices as a solver saved them."""
    if mass is not None and len(massless := np.setdiff1d(np.flatnonzero(mass.diagonal() == 0), fixed)):
        raise InputError(
            f"{describe('mass')} is singular: {len(massless):,} unknowns have no mass ({_nodes(massless)}, "
            "counting from 0), as rotations often do in a lumped one. Use a consistent mass, or condense "
            "them out: with b for those and a for the rest, give Kaa - Kab inv(Kbb) Kba and Maa. Deleting "
            "their rows would clamp them."
        )
    free = _mended(decoupled(stiffness, fixed), describe("stiffness"))
    mesh = checked_mesh(
        free, mass, weights, positions, fixed=fixed, describe=describe, weights_matter=weights_matter
    )
    return (
        replace(mesh, couplings={"": coupling_of(stiffness, fixed, mesh.positions)}) if len(fixed) else mesh
    )


def _listed_matrices(study: Study, size: int | None) -> dict[str, sparse.csr_array]:
    matrices = {}
    for key in _SUMS:
        for name, part in parts(study, key).items():
            matrices[name] = read_symmetric(part.source)
            if (rows := matrices[name].shape[0]) != (size := size or rows):
                cause = f"{part.source} is {rows} × {rows}, but there are {size} nodes."
                raise study.error("matrices", key, f"{cause} The sizes must match.")
    return matrices


def _listed_nodes(study: Study, size: int) -> Indices | None:
    if (stated := study.matrices and study.matrices.fixed) is None:
        return None
    numbers = read_numbers(stated) if isinstance(stated, Source) else np.array(stated, dtype=float)
    if (bad := (numbers != numbers.round()) | (numbers < 0) | (numbers >= size)).any():
        cause = f"{numbers[bad][0]:.15g} is not a node's number. They count from 0 to {size - 1}."
        raise study.error("matrices", "fixed", cause)
    if len(numbers) == size > 2 and numbers.max() <= 1:  # A mask.
        return np.flatnonzero(numbers)
    return np.unique(numbers.astype(np.int64))


def mesh_of(study: Study, count_nodes: Callable[[Study], int]) -> Mesh:
    """The mesh that [matrices] describes. A stiffness that is to be learnt is zero."""
    files, points = study.matrices, study.known_points
    assert files
    stiffness = read_symmetric(files.stiffness) if isinstance(files.stiffness, Source) else None
    mass = read_symmetric(files.mass) if isinstance(files.mass, Source) else None
    saved = _listed_matrices(study, None if stiffness is None else stiffness.shape[0])
    known = [matrix for matrix in (stiffness, *saved.values(), mass) if matrix is not None]
    size, terms = known[0].shape[0] if known else count_nodes(study), parts(study, "stiffness")
    if stiffness is None:
        stiffness = sum((saved[name] for name in terms), sparse.csr_array((size, size)))
    if masses := parts(study, "mass"):  # Bases and default weights take the sum without its coefficients.
        mass = sum((saved[name] for name in masses), sparse.csr_array((size, size)))

    def describe(key: str) -> str:
        source = getattr(files, key)
        return f"the {key} in {source}" if isinstance(source, Source) else f"the {key}"

    fixed = fixed_nodes(
        stiffness, mass, _listed_nodes(study, size), str(study.error("matrices", "stiffness", ""))
    )
    given = dict[str, Any]()
    for key in _SUMS:
        for name, part in parts(study, key).items():
            where = str(study.error("matrices", key, str(part.source)))
            given[name] = symmetrised(_mended(decoupled(saved[name], fixed), where), where)
    check_sums(study, given, points)
    if terms:
        stiffness = _sum(_coefficients(study, "stiffness", points[:1])[0], [given[name] for name in terms])
    points_of_nodes, cells = (
        read_mesh(files.coordinates, size) if files.coordinates else (np.empty((size, 0)), {})
    )
    components = size // len(points_of_nodes)
    positions = np.repeat(points_of_nodes, components, axis=0)
    for name, part in parts(study, "load").items():
        given[name] = read_on_unknowns(part.source, positions, components)
        given[name][fixed] = 0.0
    weights = read_on_unknowns(files.weights, positions, components) if files.weights else None
    mesh = assembled_mesh(stiffness, mass, fixed, weights, positions, describe, weighs_nodes(study))
    for name in masses if len(fixed) else ():  # Or a mode that holds a fixed value would have no inertia.
        given[name] = sparse.csr_array(
            given[name] + sparse.diags_array(mesh.mass.diagonal() * np.isin(np.arange(size), fixed))
        )
    couplings = {name: coupling_of(saved[name], fixed, mesh.positions) for name in terms if len(fixed)}
    return replace(
        mesh, given=given, cells=cells, couplings=couplings or mesh.couplings, components=components
    )
