"""The nodes, the cells and the named groups of a mesh file, for liftrom to assemble on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.readers.formats import dense_values, open_variable
from liftrom.readers.labelled import labelled
from liftrom.readers.source import Source


class MeshFile(NamedTuple):
    points: Array
    cells: Mapping[str, Indices]
    """Those of the highest dimension, by meshio's name of their kind."""
    groups: Mapping[str, Mapping[str, Indices]]
    """Each group's cells by kind, of any dimension. A set of nodes has the kind "nodes"."""


def _distinct(cells: Indices) -> Indices:
    """Gmsh's format 2 lists a cell once for each group that holds it."""
    return cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def read_mesh_file(source: Source) -> MeshFile:
    with open_variable(source, "points") as variable:
        array = labelled(variable)
        if array.unread_cells:
            raise source.error(
                f"it has {array.unread_cells[0]} cells, which liftrom cannot assemble on. Mesh it with "
                "lines, triangles, quadrilaterals, tetrahedra or bricks."
            )
        if not array.cells or not array.coordinates:
            raise source.error(
                "it holds no cells. Give a mesh, such as Gmsh's .msh, a .vtu or Abaqus's .inp."
            )
        points = dense_values(source, labelled(np.column_stack(list(array.coordinates.values()))))
    for name, group in array.groups.items():
        if any(nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points) for nodes in group.values()):
            raise source.error(
                f"it is truncated or corrupt: the group {name!r} has a node that the mesh lacks."
            )
    return MeshFile(points, {kind: _distinct(cells) for kind, cells in array.cells.items()}, array.groups)
