"""From the nodes in a user's file to those of the grid or the mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from liftrom.arrays import Array, Indices, Point
from liftrom.equations.statement import Equation
from liftrom.errors import warn
from liftrom.readers.fields import read_placed_field
from liftrom.readers.labelled import matching_order
from liftrom.readers.nodes import NeverFlat
from liftrom.readers.source import Source
from liftrom.readers.variables import Shape
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

_COMPONENTS = (2, 3, 6)
"""The numbers of unknowns at a node that a file may show, where the mesh does not state one."""


def _left_out(axis: Axis) -> tuple[int, int]:
    """The nodes on the boundary, before the axis's first and after its last."""
    return int(axis.ends[0] == "dirichlet"), int(axis.ends[1] != "neumann")


def _inner(grid: Grid) -> list[slice]:
    """Where the grid's own nodes lie in an array that has those on the boundary too."""
    return [slice(_left_out(axis)[0], _left_out(axis)[0] + axis.points) for axis in grid.axes]


def unknown_shapes(size: int, components: int = 1) -> list[Shape]:
    """The shapes in which a file may hold a mesh's unknowns. VTK gives a plane vector a third component."""
    counts = [components] if components > 1 else [n for n in _COMPONENTS if size % n == 0 and size > n * n]
    shapes: list[Shape] = [(size // count, count) for count in counts]
    return [(size,)] * (components == 1) + shapes + [NeverFlat((size // 2, 3))] * (2 in counts)


def node_shapes(space: Space) -> list[Shape]:
    """The shapes that a field may have. Other solvers often save boundary nodes that a grid leaves out."""
    if not isinstance(space, Grid):
        return unknown_shapes(space.size, space.components)
    return list(
        dict.fromkeys([space.shape, tuple(axis.points + sum(_left_out(axis)) for axis in space.axes)])
    )


def _end_value(
    equation: Equation, parts: tuple[str, ...], end: tuple[int, int], known: Mapping[str, Any]
) -> Any:
    """The value that is stated at an end, or None if it depends on more than is known."""
    stated = [c for c in equation.conditions if c.field in parts and (c.axis, c.side) == end]
    if not names_in(*(c.value for c in stated)) <= known.keys():
        return None
    return sum((1, 1j)[parts.index(c.field)] * evaluate(c.value, known) for c in stated)


def own_unknowns(values: Array, size: int, source: Source) -> Array:
    """From (times, one of a mesh's shapes) to (times, unknowns)."""
    if values[0].size > size:
        if abs(values[..., 2]).max() > 1e-9 * abs(values).max():
            raise source.error(
                f"it has 3 components at {size // 2} nodes, but there are {size} unknowns, and its third "
                "component is not zero. Check that it belongs to these matrices."
            )
        values = values[..., :2]
    return values.reshape(len(values), -1)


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
    if not isinstance(space, Grid):
        return own_unknowns(values, space.size, source)
    if values.shape[1:] == space.shape:
        return values.reshape(len(values), -1)
    inner = _inner(space)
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


def listed_positions(coordinates: Mapping[str, Array], shape: Shape) -> Array | None:
    """(nodes, d), if a file gives a position for each entry along the first axis of its fields."""
    columns = [values for values in coordinates.values() if values.shape == shape[:1]]
    return np.column_stack(columns).astype(float) if columns else None


def are_uneven(positions: Array | None) -> bool:
    """Whether some nodes lie much closer to their neighbours than others do."""
    if positions is None or len(distinct := np.unique(positions, axis=0)) < 3:
        return False
    gaps = scipy.spatial.KDTree(distinct).query(distinct[:: len(distinct) // 10_000 + 1], [2])[0]
    return bool(np.quantile(gaps, 0.95) > 1.2 * np.quantile(gaps, 0.05))


def _warn_off_the_grid(source: Source, coordinates: Mapping[str, Array], shape: Shape, grid: Grid) -> None:
    for name, own, axis, size in zip("xyz", grid.axis_names, grid.axes, shape, strict=False):
        if (x := coordinates.get(name)) is None or not len(x):
            continue
        nodes = axis.positions(np.arange(size) - _left_out(axis)[0] * (size > axis.points))
        slack = max(0.25 * axis.spacing, 1e-3 * np.ptp(nodes))
        if max(abs(x.min() - nodes[0]), abs(x.max() - nodes[-1])) > 0.25 * axis.spacing:
            warn(
                f"{source}: its {own} runs from {x.min():.6g} to {x.max():.6g}, but the grid's "
                f"nodes from {nodes[0]:.6g} to {nodes[-1]:.6g}. Check [grid] domain and boundary."
            )
        elif abs(np.sort(x) - nodes[np.arange(len(x)) * size // len(x)]).max() > slack:
            warn(
                f"{source}: its {own} is not evenly spaced, as the grid's is. Interpolate it to the grid, or "
                "give the [matrices] of its own mesh."
            )


def _order_on_a_mesh(source: Source, positions: Array, own: Array) -> Indices | None:
    """`own` has a row for each unknown, so it repeats a node's position for each of its components."""
    own = own[:: len(own) // len(positions) or 1]
    if len(own) != len(positions) or not (axes := min(own.shape[1], positions.shape[1])):
        return None
    if (order := matching_order(positions[:, :axes], own[:, :axes])) is None:
        warn(f"{source}: its nodes do not lie at the mesh's coordinates. They are taken in the file's order.")
    return order


def node_order(
    source: Source, coordinates: Mapping[str, Array], shape: Shape, target: Grid | Array
) -> Indices | None:
    """The order of a file's nodes on a grid, or at a mesh's positions. None means that its own stands."""
    positions = listed_positions(coordinates, shape)
    if isinstance(target, Grid):
        _warn_off_the_grid(source, coordinates, shape, target)
        # The readers have put the nodes of two or three axes in order.
        order = (
            np.argsort(positions[:, 0], kind="stable") if len(shape) == 1 and positions is not None else None
        )
    else:
        order = None if positions is None else _order_on_a_mesh(source, positions, target)
    return None if order is None or (np.diff(order) == 1).all() else order


def _read_in_order(source: Source, shapes: list[Shape], target: Grid | Array, is_complex: bool) -> Array:
    field = read_placed_field(source, shapes, is_complex)
    order = node_order(source, field.coordinates, field.values.shape, target)
    return field.values if order is None else field.values[order]


def read_on_unknowns(source: Source, positions: Array, components: int = 1) -> Array:
    """A value for each of a mesh's unknowns, whose `positions` are (unknowns, d)."""
    values = _read_in_order(source, unknown_shapes(len(positions), components), positions, False)
    return own_unknowns(values[None], len(positions), source)[0]


def read_start(source: Source, space: Space, equation: Equation, name: str, known: Point) -> Array:
    """The start called `name`, such as q0, in the order of the space's nodes."""
    target = space if isinstance(space, Grid) else space.positions
    values = _read_in_order(source, node_shapes(space), target, equation.starts[name] is complex)[None]
    return own_nodes(values, space, equation, equation.shown.get(name[:-1], ()), known, source)[0]


def read_nodal(source: Source, space: Space) -> Array:
    """A real value at each of the space's nodes, such as a medium's. It need not obey any boundary."""
    if not isinstance(space, Grid):
        return read_on_unknowns(source, space.positions, space.components)
    values = _read_in_order(source, node_shapes(space), space, False)
    return (values if values.shape == space.shape else values[*_inner(space)]).ravel()
