"""An array that is read only when it is sliced, with what its file says of its axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.readers.variables import FormatError, Shape, describe_shapes

Key = tuple[slice, ...]


@dataclass(frozen=True)
class Labelled:
    shape: Shape
    read: Callable[[Key], Any]
    axes: tuple[str, ...]
    """Each is time, node, x, y, z, "list" for separate arrays that may be steps, or empty if unknown."""
    times: Callable[[], Any] | None = None
    coordinates: Mapping[str, Array] = field(default_factory=dict)
    """By x, y and z: along the axis of that name, or else of each node."""
    cells: Mapping[str, Indices] = field(default_factory=dict)
    gap: str = ""
    """Why the steps do not seem evenly spaced."""
    is_table: bool = False
    """Text with no names for its columns, of which some may yet be labels."""
    trimmed: bool = False
    """Whether columns of labels were taken out."""

    def __getitem__(self, key: Key) -> Any:
        return self.read(key)

    def whole(self) -> Any:
        return self.read((slice(None),) * len(self.shape))

    def named(self, axis: int, name: str) -> "Labelled":
        return replace(self, axes=(*self.axes[:axis], name, *self.axes[axis + 1 :]))

    def cut(self, axis: int, start: int, stop: int) -> "Labelled":
        def read(key: Key) -> Any:
            low, high, _ = key[axis].indices(stop - start)
            return self.read((*key[:axis], slice(start + low, start + high), *key[axis + 1 :]))

        return replace(self, shape=(*self.shape[:axis], stop - start, *self.shape[axis + 1 :]), read=read)

    def pick(self, axis: int, index: int) -> "Labelled":
        def read(key: Key) -> Any:
            return self.read((*key[:axis], slice(index, index + 1), *key[axis:])).squeeze(axis)

        shape, axes = self.shape[:axis] + self.shape[axis + 1 :], self.axes[:axis] + self.axes[axis + 1 :]
        return replace(self, shape=shape, read=read, axes=axes)


def labelled(array: Any, axes: tuple[str, ...] = (), **labels: Any) -> Labelled:
    """From anything that a variable loads."""
    if isinstance(array, Labelled):
        return array
    array = array.tocsr() if sparse.issparse(array) else array

    def read(key: Key) -> Any:
        return block.toarray() if sparse.issparse(block := array[key]) else np.asarray(block)

    return Labelled(tuple(array.shape), read, axes or ("",) * len(array.shape), **labels)


def stacked(
    count: int, step: Callable[[int], Labelled], name: Callable[[int], str], axis: str, **labels: Any
) -> Labelled:
    """Arrays of one size along a new first axis. `name` puts the number of one into words."""
    first = step(0)

    def checked(number: int) -> Any:
        array = step(number)
        if [size for size in array.shape if size != 1] != [size for size in first.shape if size != 1]:
            raise FormatError(
                f"{name(number)} has size {describe_shapes(array.shape)}, but {name(0)} has "
                f"{describe_shapes(first.shape)}. Every step needs the same nodes."
            )
        return array.whole().reshape(first.shape)

    def read(key: Key) -> Any:
        return np.stack([checked(number)[key[1:]] for number in range(count)[key[0]]])

    return Labelled((count, *first.shape), read, (axis, *first.axes), coordinates=first.coordinates, **labels)
