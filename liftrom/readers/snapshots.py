"""Snapshots from a file, a block of times at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.fields import matching_shape
from liftrom.readers.formats import checked_values, open_variable, reading
from liftrom.readers.source import Source
from liftrom.readers.variables import Shape, describe_shapes


@dataclass(frozen=True)
class SnapshotFile:
    source: Source
    variable: Any
    time_axis: int
    node_shape: Shape

    @property
    def count(self) -> int:
        return int(self.variable.shape[self.time_axis])

    def read(self, start: int, stop: int) -> Any:
        """(stop - start, *node_shape), finite."""
        key = [slice(None)] * len(self.variable.shape)
        key[self.time_axis] = slice(start, stop)
        with reading(self.source):
            block = self.variable[tuple(key)]
            block = np.moveaxis(block.toarray() if sparse.issparse(block) else block, self.time_axis, 0)
        block = checked_values(
            self.source, block, False, lambda at: f"snapshot {start + at[0] + 1} of {self.count}"
        )
        return block.reshape(len(block), *self.node_shape, order=self.source.order)


@contextmanager
def open_snapshots(
    source: Source, shapes: Sequence[Shape], count: int | None = None
) -> Iterator[SnapshotFile]:
    """`shapes` are those that the nodes may have. `count`, the number of times, only settles the layout."""
    with open_variable(source) as variable:
        variable = variable.tocsr() if sparse.issparse(variable) else variable
        size = tuple(variable.shape)
        readings = {"time-by-node": (0, size[1:]), "node-by-time": (-1, size[:-1])}
        possible = {
            layout: SnapshotFile(source, variable, axis, shape)
            for layout, (axis, nodes) in readings.items()
            if (shape := matching_shape(nodes, shapes))
        }
        fitting = [file for layout, file in possible.items() if source.layout in (None, layout)]
        fitting = [file for file in fitting if file.count == count] or fitting
        if not fitting:
            stated = f" as {source.layout}" if source.layout else ""
            raise source.error(
                f"its size is {describe_shapes(size)}, which{stated} does not fit "
                f"{describe_shapes(*shapes)} nodes."
                + "".join(f' It would with layout = "{layout}".' for layout in possible)
            )
        if len(fitting) > 1:
            raise source.error(
                f"its size is {describe_shapes(size)}, so time could run along the first axis or the last. "
                'Set `layout` to "time-by-node" or "node-by-time".'
            )
        # Complex or damaged data then shows before a run starts. A run may well begin with real values.
        for time in (0, fitting[0].count - 1):
            fitting[0].read(time, time + 1)
        yield fitting[0]
