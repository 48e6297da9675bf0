"""Snapshots from a file, a block of times at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.readers.fields import carried_times
from liftrom.readers.formats import checked_values, open_variable
from liftrom.readers.labelled import Labelled, labelled
from liftrom.readers.nodes import Arrangement, node_arrangement, squeezed, x_first
from liftrom.readers.selection import INDEX_HINT, selected
from liftrom.readers.source import Source, reading
from liftrom.readers.variables import Shape, describe_shapes

_FEWEST_IN_A_SET = 10
"""A shorter unnamed axis in the files of a series may as well list fields or components as times."""


@dataclass(frozen=True)
class SnapshotFile:
    source: Source
    array: Labelled
    time_axis: int
    nodes: Arrangement
    allow_complex: bool

    @property
    def count(self) -> int:
        return int(self.array.shape[self.time_axis])

    @property
    def node_shape(self) -> Shape:
        return self.nodes.shape

    @cached_property
    def times(self) -> Array | None:
        """(count,), if the file carries them. They need not be even."""
        return carried_times(self.source, self.array)

    @property
    def relabelled(self) -> bool:
        """Whether it would be read otherwise without its labels."""
        stated = {"time-by-node": 0, "node-by-time": len(self.array.shape) - 1, None: self.time_axis}
        return self.array.trimmed or self.nodes.by_labels or stated[self.source.layout] != self.time_axis

    def read(self, start: int, stop: int) -> Any:
        """(stop - start, *node_shape), finite. With `allow_complex`, always complex."""
        key = [slice(None)] * len(self.array.shape)
        key[self.time_axis] = slice(start, stop)
        with reading(self.source):
            block = np.moveaxis(self.array[tuple(key)], self.time_axis, 0)
        block = checked_values(
            self.source, block, self.allow_complex, lambda at: f"snapshot {start + at[0] + 1} of {self.count}"
        )
        return self.nodes.arrange(block.astype(complex, copy=False) if self.allow_complex else block)


def _time_axes(array: Labelled) -> list[tuple[str | None, int]]:
    """The axes that time may run along, each with the `layout` that says so, if one does."""
    last = len(array.shape) - 1
    for name in ("time", "list"):
        if name in array.axes:
            return [(None, array.axes.index(name))]
    ends: list[tuple[str | None, int]] = [("time-by-node", 0), ("node-by-time", last)] if last >= 0 else []
    # Some tools call the axes of any table y and x.
    return [end for end in ends if not array.axes[end[1]]] or ([] if "node" in array.axes else ends)


def snapshot_shape(source: Source, count: int | None) -> Shape:
    """Of the nodes, where only the file tells it. `count` is the number of times, if they are listed."""

    def shapes(array: Labelled) -> list[Shape]:
        axes = [axis for layout, axis in _time_axes(array) if not layout or source.layout in (None, layout)]
        found = (array.pick(axis, 0) for axis in axes if count in (None, array.shape[axis]))
        return list(
            dict.fromkeys(filter(None, (squeezed([one.shape[n] for n in x_first(one)]) for one in found)))
        )

    with open_variable(source) as variable:
        array = selected(source, whole := labelled(variable), lambda view: bool(shapes(view)))
        if array and len(found := shapes(array)) == 1:
            return found[0]
    size = describe_shapes(whole.shape)
    if array and found:
        cause = f"its size is {size}, so time could run along the first axis or the last."
        raise source.error(f'{cause} Set `layout` to "time-by-node" or "node-by-time".')
    raise source.error(f"its size is {size}, which does not fit {count or 'several'} snapshots of a field.")


@contextmanager
def open_snapshots(
    source: Source, shapes: Sequence[Shape], count: int | None = None, allow_complex: bool = False
) -> Iterator[SnapshotFile]:
    """`shapes` are those that the nodes may have. `count` is the number of times, if they are listed."""

    def possible(array: Labelled) -> dict[str | None, SnapshotFile]:
        return {
            layout: SnapshotFile(source, array, axis, nodes, allow_complex)
            for layout, axis in _time_axes(array)
            if (nodes := node_arrangement(array.pick(axis, 0), shapes, source.order))
        }

    def fitting(array: Labelled) -> list[SnapshotFile]:
        files = [f for layout, f in possible(array).items() if not layout or source.layout in (None, layout)]
        return [file for file in files if file.count == count] or files

    def fit(array: Labelled) -> int:
        keeps_time = "time" in array.axes or "time" not in whole.axes
        return max((1 + (file.count == count) for file in fitting(array)), default=0) * keeps_time

    with open_variable(source) as variable:
        array = selected(source, whole := labelled(variable), fit)
        if whole.joined and not (array and fit(array)):
            for axis in sorted({0, len(whole.shape) - 2} & {*range(len(whole.shape) - 1)}):
                is_set = whole.shape[axis + 1] >= _FEWEST_IN_A_SET
                if (
                    is_set
                    and (one := selected(source, whole.pick(0, 0).named(axis, "time"), fit))
                    and fit(one)
                ):
                    with reading(source):
                        array = selected(source, whole.joined(axis), fit)
                    break
        size, files = describe_shapes(whole.shape), fitting(array) if array else []
        if not files:
            stated = f" as {source.layout}" if source.layout else ""
            stack = f"{source.part[1]} fields of " if source.part else ""
            extra = len(whole.shape) > 2 and any(fit(whole.pick(n, 0)) for n in range(len(whole.shape)))
            raise source.error(
                f"its size is {size}, which{stated} does not fit {stack}{describe_shapes(*shapes)} nodes."
                + "".join(
                    f' It would with layout = "{layout}".' for layout in (possible(array) if array else ())
                )
                + INDEX_HINT * (extra and source.index is None)
            )
        if len(files) > 1:
            raise source.error(
                f"its size is {size}, so time could run along the first axis or the last. "
                'Set `layout` to "time-by-node" or "node-by-time".'
            )
        file = files[0]
        if whole.gap and file.count != count and file.array.times is None:
            raise source.error(f"{whole.gap}. Put it back, or list the time of each file in `times`.")
        # Complex or damaged data then shows before a run starts. A run may well begin with real values.
        for time in (0, file.count - 1):
            file.read(time, time + 1)
        yield file
