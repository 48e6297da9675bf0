"""Snapshots from a file, a block of times at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array
from liftrom.readers.fields import Shape, describe_shapes, matching_shape
from liftrom.readers.formats import checked_values, open_variable, reading
from liftrom.readers.source import Source


@dataclass(frozen=True)
class SnapshotFile:
    source: Source
    variable: Any
    time_axis: int
    node_shape: Shape

    @property
    def count(self) -> int:
        return int(self.variable.shape[self.time_axis])

    def read(self, start: int, stop: int) -> Array:
        """(stop - start, *node_shape)"""
        key = [slice(None)] * len(self.variable.shape)
        key[self.time_axis] = slice(start, stop)
        with reading(self.source):
            block = np.moveaxis(np.asarray(self.variable[tuple(key)]), self.time_axis, 0)
        block = checked_values(self.source, block, where=f" among snapshots {start + 1} to {stop}")
        return block.reshape(len(block), *self.node_shape, order=self.source.order)


@contextmanager
def open_snapshots(source: Source, shapes: Sequence[Shape], count: int | None = None) -> Iterator[SnapshotFile]:
    """`shapes` are those that the nodes may have, and `count` the number of times, if it is known."""
    with open_variable(source) as variable:
        variable = variable.toarray() if sparse.issparse(variable) else variable
        size = tuple(variable.shape)
        readings = {"time-by-node": (0, size[1:]), "node-by-time": (-1, size[:-1])}
        fitting = [
            SnapshotFile(source, variable, axis, shape)
            for layout, (axis, nodes) in readings.items()
            if source.layout in (None, layout) and (shape := matching_shape(nodes, shapes))
        ]
        fitting = [file for file in fitting if file.count == count] or fitting
        if not fitting:
            stated = f" as {source.layout}" if source.layout else ""
            raise source.error(f"its size is {describe_shapes([size])}, which{stated} does not fit {describe_shapes(shapes)} nodes.")
        if len(fitting) > 1:
            raise source.error(
                f"its size is {describe_shapes([size])}, so time could run along either axis. "
                'Set layout = "node-by-time" or "time-by-node".'
            )
        fitting[0].read(0, 1)
        yield fitting[0]
