"""One nodal field, node positions or times, from a file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.errors import InputError
from liftrom.readers.formats import dense_values, open_variable
from liftrom.readers.source import Source
from liftrom.readers.variables import Shape, describe_shapes


def _squeezed(shape: Sequence[int]) -> Shape:
    return tuple(size for size in shape if size != 1)


def matching_shape(found: Sequence[int], shapes: Sequence[Shape]) -> Shape | None:
    """The first of the shapes that `found` is, as it stands or flattened."""
    return next(
        (shape for shape in shapes if _squeezed(found) in (_squeezed(shape), (math.prod(shape),))), None
    )


def read_field(source: Source, shapes: Sequence[Shape], allow_complex: bool = False) -> Any:
    """With the first of the shapes that it matches."""
    with open_variable(source) as variable:
        if not (shape := matching_shape(variable.shape, shapes)):
            raise source.error(
                f"its size is {describe_shapes(variable.shape)}, for {describe_shapes(*shapes)} nodes."
                + " Transpose it: the first axis is x." * bool(matching_shape(variable.shape[::-1], shapes))
            )
        return dense_values(source, variable, allow_complex).reshape(shape, order=source.order)


def read_positions(source: Source, size: int) -> Array:
    """(size, d)"""
    with open_variable(source) as variable:
        values = np.atleast_2d(dense_values(source, variable))
    for positions in (values, values.T):
        if positions.ndim == 2 and len(positions) == size and positions.shape[1] <= 3:
            return positions
    raise source.error(
        f"its size is {describe_shapes(values.shape)}, but {size} nodes need {size} × 1, 2 or 3."
    )


def read_times(source: Source) -> Array:
    with open_variable(source) as variable:
        if len(_squeezed(variable.shape)) > 1:
            raise source.error(
                f"its size is {describe_shapes(variable.shape)}, but times are one row or column."
            )
        return dense_values(source, variable).ravel()


def _rounding(times: Array) -> float:
    """How far rounding alone can move a time off the line through the first and the last."""
    largest = float(abs(times).max())
    digits = next(d for d in range(17) if all(float(f"{time:.{d}e}") == time for time in times))
    # Half a unit of the last digit from the time itself, and less than half from the two ends.
    printed = 0.99 * 10.0 ** (math.floor(math.log10(largest)) - digits)
    single = (times.astype(np.float32) == times).all()
    return max(printed, 2 * float(np.finfo(np.float32).eps) * largest * single)


def check_even_times(times: Array, where: str) -> float:
    """Their spacing. A time may be off by 0.1% of it, or by up to 20% if rounding explains that."""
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
    if (off := abs(times - np.linspace(times[0], times[-1], len(times))) > tolerance).any():
        # One odd gap shifts the whole line, so it is the better thing to name.
        odd = abs(gaps - np.median(gaps)) > 2 * tolerance
        first = int(odd.argmax() + 1 if odd.any() else off.argmax())
        raise InputError(
            f"{where}: the times are uneven: entry {first + 1} is {times[first]:.10g}, after a gap of "
            f"{gaps[first - 1]:g}, and the usual gap is {np.median(gaps):g}. Resample the run at even times."
        )
    return spacing
