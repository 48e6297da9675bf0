"""Spaces as plain arrays, for stores and exported models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import Mesh

_MATRICES, _PARTS = ("stiffness", "mass"), ("data", "indices", "indptr")


def pack_grid(grid: Grid) -> dict[str, Any]:
    return {"axes": [[axis.low, axis.high, axis.points, axis.boundary] for axis in grid.axes]}


def unpack_grid(packed: Mapping[str, Any]) -> Grid:
    return Grid(tuple(Axis(*axis) for axis in packed["axes"]))


def pack_mesh(mesh: Mesh) -> dict[str, Any]:
    arrays = {f"{name}_{part}": getattr(getattr(mesh, name), part) for name in _MATRICES for part in _PARTS}
    return arrays | {"weights": mesh.nodal_weights} | dict(zip("xyz", mesh.positions.T, strict=False))


def unpack_mesh(arrays: Mapping[str, Any], kind: type[Mesh] = Mesh) -> Mesh:
    size = len(arrays["weights"])
    stiffness, mass = (
        sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _PARTS), shape=(size, size))
        for name in _MATRICES
    )
    positions = np.reshape([arrays[axis] for axis in "xyz" if axis in arrays], (-1, size)).T
    return kind(stiffness, mass, arrays["weights"], positions)
