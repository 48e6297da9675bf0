"""Where outputs read the fields of a mesh: in its cells if liftrom assembled it, and else at its nodes."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.spaces.assembly import COMPONENTS, of_component
from liftrom.spaces.elements import Quadrature, cell_quadrature, interpolation_at
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import VALUE


def component_names(field: str, count: int = 3) -> dict[str, str]:
    """What expressions call each component of a field, such as ux or ux_t; and the operator that reads it."""
    stem, suffix = (field[:-2], "_t") if field.endswith("_t") else (field, "")
    return {f"{stem}{axis}{suffix}": name for axis, name in zip("xyz"[:count], COMPONENTS, strict=False)}


def _at_nodes(mesh: Mesh, nodes: Indices) -> Quadrature:
    picked = (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1))
    weights = mesh.nodal_weights.reshape(-1, mesh.components)[nodes].max(axis=1)
    return Quadrature(
        weights, mesh.body.points[nodes], {VALUE: sparse.csr_array(picked, (len(nodes), mesh.shape[0]))}
    )


@lru_cache(maxsize=8)
def _located(mesh: Mesh, positions: bytes) -> Quadrature:
    return interpolation_at(mesh.body, np.frombuffer(positions).reshape(-1, len(mesh.axis_names)))


def at_positions(mesh: Mesh, positions: Array) -> Quadrature:
    """The points at which values are taken. Without coordinates, each position is a node's number."""
    if mesh.assembled:
        return _located(mesh, np.asarray(positions, float).tobytes())
    points = mesh.body.points
    nearest = [
        ((points - at) ** 2).sum(axis=1).argmin() if mesh.axis_names else int(at[0]) for at in positions
    ]
    return _at_nodes(mesh, np.array(nearest))


def throughout(mesh: Mesh, in_cells: bool) -> Quadrature:
    """The points over which an integral or an extreme is taken."""
    return cell_quadrature(mesh.body) if in_cells else _at_nodes(mesh, np.arange(mesh.shape[0]))


def reading(mesh: Mesh, points: Quadrature, along: int | str | None) -> sparse.csr_array:
    """The matrix from the unknowns to a value, to a slope along an axis, or to one such as uy or uy_x."""
    if not isinstance(along, str):
        return points.operators[VALUE if along is None else mesh.axis_names[along]]
    component, _, axis = along.partition("_")
    return of_component(points.operators[axis or VALUE], COMPONENTS.index(component), mesh.components)


def places_at(mesh: Mesh, points: Quadrature) -> dict[str, Array]:
    """The values at the points of the symbols that vary in space."""
    media = {name: points.operators[VALUE] @ own[:: mesh.components] for name, own in mesh.media.items()}
    return dict(zip(mesh.axis_names, points.positions.T, strict=True)) | media
