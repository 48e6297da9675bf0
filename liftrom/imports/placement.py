"""From the nodes in a user's file to those of the grid or the mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from liftrom.arrays import Array, Indices, Point
from liftrom.equations.statement import Equation
from liftrom.errors import warn
from liftrom.readers.fields import read_field
from liftrom.readers.snapshots import SnapshotFile
from liftrom.readers.source import Source
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in


def _left_out(axis: Axis) -> tuple[int, int]:
    """The nodes on the boundary, before the axis's first and after its last."""
    return int(axis.ends[0] == "dirichlet"), int(axis.ends[1] != "neumann")


def node_shapes(space: Space) -> list[tuple[int, ...]]:
    """Other solvers often save the boundary nodes that a grid here leaves out."""
    if not isinstance(space, Grid):
        return [space.shape]
    return list(
        dict.fromkeys([space.shape, tuple(axis.points + sum(_left_out(axis)) for axis in space.axes)])
    )


def _end_value(
    equation: Equation, parts: tuple[str, ...], end: tuple[int, int], known: Mapping[str, Any]
) -> Any:
    """None if it depends on more than is known."""
    stated = [c for c in equation.conditions if c.field in parts and (c.axis, c.side) == end]
    if not names_in(*(c.value for c in stated)) <= known.keys():
        return None
    return sum((1, 1j)[parts.index(c.field)] * evaluate(c.value, known) for c in stated)


def own_nodes(
    values: Array,
    space: Space,
    equation: Equation,
    parts: tuple[str, ...],
    known: Mapping[str, Any],
    source: Source,
) -> Array:
    """From (times, one of the node shapes) to (times, nodes), if the nodes left out obey the boundary.

    `parts` are the field's own. `known` has the parameters and t, (times,), as far as they are known.
    """
    if not isinstance(space, Grid) or values.shape[1:] == space.shape:
        return values.reshape(len(values), -1)
    inner = [slice(_left_out(axis)[0], _left_out(axis)[0] + axis.points) for axis in space.axes]
    places = dict(
        zip(
            ("t", *space.axis_names),
            np.ix_(np.zeros(len(values)), *(a.nodes for a in space.axes)),
            strict=True,
        )
    )
    known = {**known, "t": np.reshape(known["t"], places["t"].shape)} if "t" in known else known
    # A velocity follows its field's ends, which are checked.
    position = next((q for q, p in equation.velocities.items() if p in parts), None)
    for number, axis in enumerate(space.axes):
        periodic = axis.boundary == "periodic"
        across = {name: places[name] for name in space.axis_names if name != space.axis_names[number]}
        ends = [values[:, *inner[:number], end, *inner[number + 1 :]] for end in (slice(1), slice(-1, None))]
        for side in np.flatnonzero(_left_out(axis)).tolist():
            value = _end_value(
                equation, (position,) if position else parts, (number, side), {**known, **across}
            )
            if value is None or (position and np.any(value)):
                continue
            if (off := abs(ends[side] - periodic * ends[0] - value).max()) > 0.01 * abs(values).max():
                fault = "the first and last are" if periodic else "those at an end are"
                boundary = "the ends of this periodic axis" if periodic else "its Dirichlet boundary"
                raise source.error(
                    f"it has {values.shape[number + 1]} nodes on an axis of {axis.points}, but {fault} "
                    f"{off:.3g} off, so they are not {boundary}. Check the grid, and that the file has no "
                    "row or column of times or positions."
                )
    return values[:, *inner].reshape(len(values), -1)


def read_start(source: Source, space: Space, equation: Equation, name: str, known: Point) -> Array:
    """`name` is such as q0."""
    values = read_field(source, node_shapes(space), equation.starts[name] is complex)[None]
    return own_nodes(values, space, equation, equation.shown.get(name[:-1], ()), known, source)[0]


def _order_on_a_grid(file: SnapshotFile, grid: Grid) -> Indices | None:
    """The readers have put those of two or three axes in order."""
    for name, own, axis, size in zip("xyz", grid.axis_names, grid.axes, file.node_shape, strict=False):
        if (x := file.array.coordinates.get(name)) is not None and len(x):
            first = -_left_out(axis)[0] * (size > axis.points)
            low, high = axis.positions(np.array([first, first + size - 1]))
            if max(abs(x.min() - low), abs(x.max() - high)) > 0.25 * axis.spacing:
                warn(
                    f"{file.source}: its {own} runs from {x.min():.6g} to {x.max():.6g}, but the grid's "
                    f"nodes from {low:.6g} to {high:.6g}. Check [grid] domain and boundary."
                )
    positions = file.positions
    return (
        np.argsort(positions[:, 0], kind="stable") if len(grid.axes) == 1 and positions is not None else None
    )


def _order_on_a_mesh(file: SnapshotFile, own: Array) -> Indices | None:
    if (positions := file.positions) is None or not (axes := min(own.shape[1], positions.shape[1])):
        return None
    own, positions = own[:, :axes], positions[:, :axes]
    if abs(own - positions).max() <= (slack := 1e-3 * np.ptp(own, axis=0).max()):
        return None
    distances, order = scipy.spatial.KDTree(positions).query(own)
    if distances.max() <= slack and len(np.unique(order)) == len(order):
        return order
    warn(
        f"{file.source}: its nodes do not lie at the mesh's coordinates. They are taken in the file's order."
    )
    return None


def node_order(file: SnapshotFile, space: Space) -> Indices | None:
    """By the positions that the file carries; None if its own order stands."""
    order = (
        _order_on_a_grid(file, space) if isinstance(space, Grid) else _order_on_a_mesh(file, space.positions)
    )
    return None if order is None or (np.diff(order) == 1).all() else order
