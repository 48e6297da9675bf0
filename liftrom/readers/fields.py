"""One nodal field, node positions or times, from a file."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.errors import InputError, warn
from liftrom.readers.formats import checked_values, dense_values, describe_entry, open_variable
from liftrom.readers.labelled import Labelled, labelled
from liftrom.readers.nodes import matching_shape, node_arrangement, squeezed
from liftrom.readers.selection import INDEX_HINT, selected
from liftrom.readers.source import Source, reading
from liftrom.readers.variables import Shape, describe_shapes

_OTHER_THAN_SECONDS = re.compile(
    r"\s*([mµμunpf]s(ecs?)?|(milli|micro|nano|pico|femto)seconds?|min(ute)?s?|h(ou)?rs?|h|d(ays?)?|y(ea)?rs?)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class PlacedField:
    """A field, with the positions that its file gives for it, as `Labelled.coordinates` has them."""

    values: Any
    coordinates: Mapping[str, Array]


def read_field(source: Source, shapes: Sequence[Shape], allow_complex: bool = False) -> Any:
    """A field with the first of the shapes that it matches."""
    return read_placed_field(source, shapes, allow_complex).values


def read_placed_field(source: Source, shapes: Sequence[Shape], allow_complex: bool = False) -> PlacedField:
    with open_variable(source) as variable:
        whole = labelled(variable)
        array = selected(source, whole, lambda view: bool(node_arrangement(view, shapes, source.order)))
        if not array or not (nodes := node_arrangement(array, shapes, source.order)):
            turned = not any(whole.axes) and matching_shape(whole.shape[::-1], shapes)
            extra = any(node_arrangement(whole.pick(n, 0), shapes, "C") for n in range(len(whole.shape)))
            raise source.error(
                f"its size is {describe_shapes(whole.shape)}, for {describe_shapes(*shapes)} nodes."
                + (" Transpose it: the first axis is x." if turned else INDEX_HINT * extra)
            )
        values = nodes.arrange(dense_values(source, array, allow_complex)[None])[0]
        return PlacedField(values, array.coordinates)


def _without_node_numbers(source: Source, positions: Array) -> Array:
    """No mesh has its nodes at x = 1, 2, 3, ... and yet extends along a further axis."""
    first, rest = positions[:, 0], positions[:, 1:]
    if (
        len(first) < 4
        or first[0] not in (0, 1)
        or (np.diff(first) != 1).any()
        or not np.ptp(rest, axis=0).any()
    ):
        return positions
    warn(
        f"{source}: its first column counts {first[0]:g}, {first[1]:g}, ..., and is taken for the nodes' "
        "numbers. If it holds positions, head the columns x, y."
    )
    return rest


def read_mesh(source: Source, size: int | None = None) -> tuple[Array, dict[str, Indices]]:
    """The positions, (nodes, d), and any cells by meshio's names of their kinds, (cells, corners).

    `size` is the number of unknowns, of which each node may have up to six.
    """
    with open_variable(source, "points") as variable:
        array = labelled(variable)
        array = (
            selected(source, array, lambda view: len(view.shape) <= 2 and size in (None, *view.shape))
            or array
        )
        if array.coordinates and "node" in array.axes and not source.variable:
            array = replace(labelled(np.column_stack(list(array.coordinates.values()))), cells=array.cells)
            values, turns = dense_values(source, array), 1
        else:
            values, turns = np.atleast_2d(dense_values(source, array)), 2
            if array.is_table and not any(array.axes) and (size or 0) % len(values) == 0:
                values = _without_node_numbers(source, values)
    for count, positions in product(range(1, 7), (values, values.T)[:turns]):
        fits = positions.ndim == 2 and size in (None, count * len(positions)) and positions.shape[1] <= 3
        if fits and (count == 1 or len(positions) > 3):
            return positions, dict(array.cells)
    nodes = size or "n"
    raise source.error(
        f"its size is {describe_shapes(values.shape)}, but {nodes} nodes need {nodes} × 1, 2 or 3. "
        "With several unknowns at a node, give a row for each node."
    )


def read_numbers(source: Source) -> Array:
    """All that an array holds, in any shape."""
    with open_variable(source) as variable:
        return dense_values(source, labelled(variable)).ravel()


def _warn_of_unit(source: Source, array: Labelled) -> None:
    """A study states no units, so there is none to convert to."""
    if _OTHER_THAN_SECONDS.match(array.time_unit):
        warn(
            f"{source}: its times have the units {array.time_unit[:60]!r}, and are not converted. If the "
            "equation has another unit of time, give the times in that, as in times = { step = 0.1 }."
        )


def carried_times(source: Source, array: Labelled) -> Array | None:
    if array.times is None:
        return None
    _warn_of_unit(source, array)
    with reading(source):
        times = np.ravel(array.times())
    return checked_values(source, times, False, lambda at: f"among its times, {describe_entry(at)}")


def read_times(source: Source) -> Array:
    """A row or a column, or else the times that the snapshots in a file carry."""
    with open_variable(source, "time") as variable:
        array = labelled(variable)
        is_list = len(squeezed(array.shape)) <= 1 and source.variable
        if not is_list and (times := carried_times(source, array)) is not None:
            return times
        _warn_of_unit(source, array)
        if array.joined and source.index is None and len(squeezed(array.shape[1:])) == 1:
            with reading(source):
                array = array.joined(int(np.argmax(array.shape[1:])))
        array = selected(source, array, lambda view: len(squeezed(view.shape)) <= 1) or array
        if len(squeezed(array.shape)) > 1:
            raise source.error(
                f"its size is {describe_shapes(array.shape)}, but times are one row or column."
            )
        return dense_values(source, array).ravel()


def _rounding(times: Array) -> float:
    """How far rounding alone can move a time off the line through the first and the last."""
    largest = float(abs(times).max())
    digits = next(d for d in range(17) if all(float(f"{time:.{d}e}") == time for time in times))
    # Half a unit of the last digit from the time itself, and less than half from the two ends.
    printed = 0.99 * 10.0 ** (math.floor(math.log10(largest)) - digits)
    single = (times.astype(np.float32) == times).all()
    return max(printed, 2 * float(np.finfo(np.float32).eps) * largest * single)


def even_spacing(times: Array, where: str) -> float | None:
    """None if they are uneven: off by over 0.1% of the spacing, or up to 20% if rounding explains that."""
    times = np.asarray(times, float)
    if len(times) < 2 or not np.isfinite(times).all():
        raise InputError(f"{where}: at least two times are needed, all of them finite.")
    gaps, spacing = np.diff(times), float(times[-1] - times[0]) / (len(times) - 1)
    if (gaps <= 0).any():
        late = int((gaps <= 0).argmax()) + 1
        raise InputError(
            f"{where}: the times do not increase: entry {late + 1} is {times[late]:.10g}, after "
            f"{times[late - 1]:.10g}. Sort the run, or save its times with more digits."
        )
    tolerance = np.clip(_rounding(times), 1e-3 * spacing, 0.2 * spacing)
    return None if abs(times - np.linspace(times[0], times[-1], len(times))).max() > tolerance else spacing
