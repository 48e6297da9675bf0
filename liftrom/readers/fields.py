"""One nodal field, node positions or times, from a file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.errors import InputError
from liftrom.readers.formats import read_dense
from liftrom.readers.source import Source

Shape = tuple[int, ...]


def matching_shape(found: Sequence[int], shapes: Sequence[Shape]) -> Shape | None:
    """The first of the shapes that `found` is, as it stands or flattened."""
    squeezed = tuple(size for size in found if size != 1)
    return next((shape for shape in shapes if squeezed in (shape, (math.prod(shape),))), None)


def describe_shapes(shapes: Sequence[Shape]) -> str:
    return " or ".join(" × ".join(map(str, shape)) for shape in shapes)


def read_field(source: Source, shapes: Sequence[Shape], allow_complex: bool = False) -> Any:
    values = read_dense(source, allow_complex)
    if not (shape := matching_shape(values.shape, shapes)):
        raise source.error(f"its size is {describe_shapes([values.shape])}, but there are {describe_shapes(shapes)} nodes.")
    return values.reshape(shape, order=source.order)


def read_positions(source: Source, size: int) -> Array:
    """(size, d)"""
    values = np.atleast_2d(read_dense(source))
    for positions in (values, values.T):
        if positions.ndim == 2 and len(positions) == size and positions.shape[1] <= 3:
            return positions
    raise source.error(f"its size is {describe_shapes([values.shape])}, but {size} nodes need {size} × 1, 2 or 3.")


def read_times(source: Source) -> Array:
    if (times := np.squeeze(read_dense(source))).ndim != 1:
        raise source.error(f"its size is {describe_shapes([times.shape or (1,)])}, but times are one row or column.")
    return times


def check_even_times(times: Array, where: str) -> float:
    """Their spacing. Times that were printed with few digits may be off by 2% of it."""
    spacing, gaps = float(times[-1] - times[0]) / (len(times) - 1), np.diff(times)
    if spacing <= 0 or (abs(times - times[0] - spacing * np.arange(len(times))) > 0.02 * spacing).any():
        worst = int(abs(gaps - np.median(gaps)).argmax())
        raise InputError(
            f"{where}: the times are uneven or do not increase: from {times[worst]:g} to {times[worst + 1]:g} "
            f"the gap is {gaps[worst]:g}, and the usual one {np.median(gaps):g}. Resample the run at even times."
        )
    return spacing
