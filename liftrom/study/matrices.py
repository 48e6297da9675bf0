"""From [matrices] to a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Point, columns_of, for_point
from liftrom.readers.fields import read_field, read_mesh
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from liftrom.spaces.mesh import Mesh, checked_mesh, is_semidefinite, symmetrised
from liftrom.study.schema import Study
from liftrom.study.settings import parts
from liftrom.symbolic.evaluation import evaluate

_MOST_SUMS = 16


def _coefficients(study: Study, key: str, points: Sequence[Point]) -> Array:
    """(points, parts)"""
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


def check_sums(study: Study, given: Mapping[str, Any], points: Sequence[Point]) -> None:
    for key in ("stiffness", "damping"):
        if points and (matrices := [given[name] for name in parts(study, key)]):
            coefficients = _coefficients(study, key, points)
            for row in _doubtful(coefficients, matrices):
                if not is_semidefinite(_sum(coefficients[row], matrices)):
                    cause = f"it has negative eigenvalues{for_point(points[row])}."
                    way_out = (
                        "It must be positive semidefinite: check the signs of matrices and coefficients."
                    )
                    raise study.error("matrices", key, f"{cause} {way_out}")


def _listed_matrices(study: Study, size: int | None) -> dict[str, sparse.csr_array]:
    matrices = {}
    for key in ("stiffness", "damping"):
        for name, part in parts(study, key).items():
            matrix = read_matrix(part.source)
            if (rows := matrix.shape[0]) != (size := size or rows):
                cause = f"{part.source} is {rows} × {rows}, but there are {size} nodes."
                raise study.error("matrices", key, f"{cause} The sizes must match.")
            matrices[name] = symmetrised(matrix, str(study.error("matrices", key, str(part.source))))
    return matrices


def mesh_of(study: Study, nodes: int | None) -> Mesh:
    files, points = study.matrices, study.known_points
    assert files
    stiffness = read_matrix(files.stiffness) if isinstance(files.stiffness, Source) else None
    mass = read_matrix(files.mass) if files.mass else None
    given: dict[str, Any] = _listed_matrices(study, None if stiffness is None else stiffness.shape[0])
    check_sums(study, given, points)
    if listed := [given[name] for name in parts(study, "stiffness")]:
        stiffness = _sum(_coefficients(study, "stiffness", points[:1])[0], listed)
    if stiffness is None:  # It is to be learnt.
        sizes = [matrix.shape[0] for matrix in (*given.values(), mass) if matrix is not None]
        if not (nodes := sizes[0] if sizes else nodes):
            raise study.error(
                "matrices", "mass", "missing, so the nodes cannot be counted. Give it, or [grid]."
            )
        stiffness = sparse.csr_array((nodes, nodes))
    size = stiffness.shape[0]
    given |= {name: read_field(part.source, [(size,)]) for name, part in parts(study, "load").items()}

    def describe(key: str) -> str:
        source = getattr(files, key)
        return f"the {key} in {source}" if isinstance(source, Source) else f"the {key}"

    weights = read_field(files.weights, [(size,)]) if files.weights else None
    positions, cells = read_mesh(files.coordinates, size) if files.coordinates else (None, {})
    mesh = checked_mesh(stiffness, mass, weights, positions, describe=describe)
    return replace(mesh, given=given, cells=cells)
