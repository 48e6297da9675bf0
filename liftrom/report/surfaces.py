"""What a flat picture shows of a space with two or three axes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from liftrom.arrays import Array
from liftrom.report.findings import spread
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space

MOST_PIXELS, _MOST_DOTS = 400, 20_000
_FACES = {
    "triangle": ["012"],
    "quad": ["0123"],
    "tetra": ["012", "013", "023", "123"],
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}
"""The faces of each kind of cell, by its corners, which meshio lists before its other nodes."""
_CAMERA = np.array([[0.8, 0.6, 0.0], [-0.36, 0.48, 0.8], [0.48, -0.64, 0.6]])
"""The directions rightwards, upwards, and towards the viewer."""


@dataclass(frozen=True)
class View:
    nodes: Any
    """The nodes that it shows, in rising order."""
    x: Array
    y: Array
    """x and y are the positions of an image's rows and columns, or else of each node."""
    names: tuple[str, ...]
    """The names of the two axes. An oblique view has none."""
    note: str = ""
    triangles: Any = None
    """The corners of each triangle, from the back to the front."""
    image: bool = False

    def draw(self, axes: Axes, values: Array, **colours: Any) -> Any:
        if 1 / 4 < np.ptp(self.x) / (np.ptp(self.y) or 1) < 4 or not self.names:
            axes.set_aspect("equal")
        if not self.names:
            axes.set_axis_off()
        if self.image:
            return draw_image(axes, self.x, self.y, values.reshape(len(self.x), -1).T, **colours)
        if self.triangles is None:
            size = np.clip(25_000 / len(values), 2, 80)
            return axes.scatter(self.x, self.y, size, values, linewidths=0, rasterized=True, **colours)
        axes.margins(0.02)
        # Only its edges show the shape of a body.
        edges = {"edgecolors": "#00000040", "linewidth": min(0.3, 600 / len(values))}
        colours |= {"shading": "gouraud"} if self.names else edges
        return axes.tripcolor(
            Triangulation(self.x, self.y, self.triangles), values, rasterized=True, **colours
        )


def draw_image(axes: Axes, x: Array, y: Array, values: Array, **colours: Any) -> Any:
    """`values` is (y, x). Each reaches halfway to its neighbours."""
    edges = [
        np.r_[at[0], (at[1:] + at[:-1]) / 2, at[-1]] if len(at) > 1 else at[0] + np.array([-0.5, 0.5])
        for at in (x, y)
    ]
    return axes.pcolorfast(*edges, np.ma.masked_invalid(values), **colours)


def _grid_view(grid: Grid) -> View:
    picked = [spread(size, MOST_PIXELS) for size in grid.shape[:2]]
    x, y = (axis.nodes[own] for axis, own in zip(grid.axes, picked, strict=False))
    middle = [np.array([size // 2]) for size in grid.shape[2:]]
    note = "".join(f" The slice is at z = {axis.nodes[axis.points // 2]:.3g}." for axis in grid.axes[2:])
    nodes = np.ravel_multi_index(np.ix_(*picked, *middle), grid.shape).ravel()
    return View(nodes, x, y, grid.axis_names[:2], note, image=True)


def _outer_triangles(cells: Mapping[str, Any], depth: Array) -> tuple[Any, bool]:
    """The triangles of a surface, or of the half of a body with less depth; and whether it is a body."""
    known = {name: kind for name in cells if (kind := name.rstrip("0123456789")) in _FACES}
    solid = {name: kind for name, kind in known.items() if len(_FACES[kind]) > 1}
    faces = [np.empty((0, 4), int)]
    for name, kind in (solid or known).items():
        centres = depth[cells[name]].mean(axis=1)
        kept = cells[name][centres <= np.median(centres)] if solid else cells[name]
        faces += [kept[:, [int(corner) for corner in face.ljust(4, face[-1])]] for face in _FACES[kind]]
    quads = np.vstack(faces)
    keys = np.sort(np.where((quads == quads[:, 2:3]) & (np.arange(4) == 3), -1, quads))
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    quads = quads[first[counts == 1] if solid else first]
    return np.vstack([quads[:, :3], quads[quads[:, 2] != quads[:, 3]][:, [0, 2, 3]]]), bool(solid)


def extended_axes(space: Space) -> dict[str, Array]:
    """The nodes' coordinates, less those in which a mesh is flat."""
    places, step = space.coordinates(ALL), space.components if isinstance(space, Mesh) else 1
    return {name: places[name][::step] for name in space.axis_names if np.ptp(places[name])}


def _surface_view(positions: Array, names: tuple[str, ...], triangles: Any, note: str = "") -> View:
    """The view of a plane from above, or of a body obliquely. `positions` is (axes, nodes)."""
    if len(names) == 3:
        positions, names = _CAMERA @ positions, ()
        triangles = triangles[np.argsort(positions[2, triangles].sum(axis=1))]
        note = f" Seen obliquely, with z upwards{note}."
    nodes, corners = np.unique(triangles, return_inverse=True)
    return View(
        nodes, positions[0, nodes], positions[1, nodes], names, note * (not names), corners.reshape(-1, 3)
    )


def deformed_view(mesh: Mesh, displacements: Array) -> View:
    """The view of a whole solid whose nodes have moved by these displacements, (nodes, axes)."""
    triangles, _ = _outer_triangles(mesh.cells, np.zeros(len(displacements)))
    return _surface_view((mesh.body.points + displacements).T, mesh.axis_names, triangles)


def view_of(space: Space) -> View | None:
    """The view of a space at rest, or None for a line."""
    if isinstance(space, Grid):
        return _grid_view(space) if len(space.axes) > 1 else None
    if len(axes := extended_axes(space)) < 2:
        return None
    names, positions, note = tuple(axes), np.array(list(axes.values())), ""
    triangles, cut = _outer_triangles(space.cells, positions[-1])
    if not len(triangles):
        nodes = np.arange(space.shape[0])
        if len(names) == 3:
            distance = abs(positions[2] - np.median(positions[2]))
            nodes, note = (
                nodes[distance <= np.quantile(distance, 0.15)],
                " The nodes are the middle ones in z.",
            )
        nodes = nodes[spread(len(nodes), _MOST_DOTS)]
        return View(nodes, positions[0, nodes], positions[1, nodes], names[:2], note)
    return _surface_view(positions, names, triangles, " and the upper half cut away" * cut)
