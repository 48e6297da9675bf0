"""How the nodes in a file lie on a grid or a mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from liftrom.readers.labelled import Labelled
from liftrom.readers.names import SPACE
from liftrom.readers.variables import Shape


@dataclass(frozen=True)
class Arrangement:
    shape: Shape
    arrange: Callable[[Any], Any]
    """From (times, the file's axes) to (times, *shape)."""
    by_labels: bool
    """Whether names or positions have moved the nodes."""


class NeverFlat(tuple[int, ...]):
    """A shape that an array must have as it stands: a flat array of that size does not match it."""


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple(size for size in shape if size != 1)


def matching_shape(found: Sequence[int], shapes: Sequence[Shape]) -> Shape | None:
    """The first of the shapes that `found` is, as it stands or flattened."""
    for shape in shapes:
        is_flattened = squeezed(found) == (math.prod(shape),) and not isinstance(shape, NeverFlat)
        if is_flattened or squeezed(found) == squeezed(shape):
            return shape
    return None


def _levels(values: Any) -> Any:
    """The rank of each among the distinct values, to six digits."""
    order = np.argsort(values)
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=values.min()) > 1e-6 * np.ptp(values))
    return ranks


def _lattice(array: Labelled) -> tuple[Shape, Any] | None:
    """If a flat list of nodes has the positions of a grid: its shape, and the nodes in its order."""
    size = math.prod(array.shape)
    ranks = [_levels(array.coordinates[a]) for a in SPACE if len(array.coordinates.get(a, ())) == size]
    shape = tuple(int(rank.max()) + 1 for rank in ranks)
    return (shape, np.lexsort(ranks[::-1])) if len(shape) > 1 and math.prod(shape) == size else None


def x_first(array: Labelled) -> list[int]:
    """Its axes, with those that are named in the order of their names."""
    by_name = iter(
        sorted((n for n, axis in enumerate(array.axes) if axis in SPACE), key=array.axes.__getitem__)
    )
    return [next(by_name) if axis in SPACE else n for n, axis in enumerate(array.axes)]


def node_arrangement(
    array: Labelled, shapes: Sequence[Shape], order: Literal["C", "F"]
) -> Arrangement | None:
    """For one snapshot. Named axes and positions decide where there are any, and `order` elsewhere."""
    named = [n for n, axis in enumerate(array.axes) if axis in SPACE]
    axes = x_first(array)
    if not (shape := matching_shape([array.shape[n] for n in axes], shapes)):
        return None
    if len(squeezed(shape)) > 1 and len(squeezed(array.shape)) == 1 and (lattice := _lattice(array)):
        if not (grid := matching_shape(lattice[0], shapes)):
            return None
        return Arrangement(
            grid, lambda block: block.reshape(len(block), -1)[:, lattice[1]].reshape(-1, *grid), True
        )
    ends = {n: array.coordinates.get(array.axes[n], [0]) for n in named if len(named) > 1}
    falling = tuple(n + 1 for n, values in ends.items() if values[0] > values[-1])

    def arrange(block: Any) -> Any:
        block = np.flip(block, falling).transpose(0, *(n + 1 for n in axes))
        return block.reshape(len(block), *shape, order=order)

    return Arrangement(shape, arrange, bool(falling) or axes != sorted(axes))
