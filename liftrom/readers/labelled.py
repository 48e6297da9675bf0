"""An array that is read only when it is sliced, with what its file says of its axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.readers.names import SPACE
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
    component_order: tuple[int, ...] = ()
    """The order that sorts the last axis, if its titles name a vector's components in another."""
    time_unit: str = ""
    """The unit of its times, where the file states one."""
    joined: Callable[[int], "Labelled"] | None = None
    """For a series of files: their arrays end to end along this axis of each, which is then the time."""
    groups: Mapping[str, Mapping[str, Indices]] = field(default_factory=dict)
    """A mesh's named groups: their cells by kind, of any dimension. A set of nodes has the kind "nodes"."""
    unread_cells: tuple[str, ...] = ()
    """The kinds of cell that a mesh has, and `cells` leaves out."""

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


def matching_order(positions: Array, wanted: Array) -> Indices | None:
    """The order that puts `positions` at the `wanted` ones, both (nodes, d), or None if there is none."""
    if np.array_equal(positions, wanted):
        return np.arange(len(wanted))
    slack = 1e-3 * np.ptp(wanted, axis=0).max()
    distances, order = scipy.spatial.KDTree(positions).query(wanted)
    if distances.max() <= slack and len(np.unique(order)) == len(order):
        return order
    # Nodes may coincide, as on the two sides of a crack.
    return np.arange(len(wanted)) if abs(wanted - positions).max() <= slack else None


def _has_moved(array: Labelled, first: Labelled, own: Array, wanted: Array) -> bool:
    """Whether the nodes are those of `first` in its order, at other positions."""
    if array.cells and first.cells:
        return all(np.array_equal(cells, array.cells.get(kind, ())) for kind, cells in first.cells.items())
    return bool((own - wanted).std(axis=0).sum() < 0.5 * wanted.std(axis=0).sum())


def renumbered(array: Labelled, first: Labelled, name: str) -> Labelled:
    """A step of a series, with its nodes in the order of the `first` step's. `name` is for a message."""
    shared = [axis for axis in SPACE if axis in array.coordinates and axis in first.coordinates]
    for number, role in enumerate(array.axes):
        if not (axes := [axis for axis in shared if role in ("node", axis)]):
            continue
        own, wanted = (np.column_stack([each.coordinates[a] for a in axes]) for each in (array, first))
        if own.shape != wanted.shape or len(own) != array.shape[number] or np.array_equal(own, wanted):
            continue
        if (order := matching_order(own, wanted)) is not None:
            array = replace(array, read=array.whole().take(order, number).__getitem__)
        elif not _has_moved(array, first, own, wanted):
            raise FormatError(
                f"the nodes of {name} are not those of the first step. Save every step on one mesh."
            )
    return array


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
        return renumbered(array, first, name(number)).whole().reshape(first.shape)

    def read(key: Key) -> Any:
        return np.stack([checked(number)[key[1:]] for number in range(count)[key[0]]])

    return Labelled((count, *first.shape), read, (axis, *first.axes), coordinates=first.coordinates, **labels)
