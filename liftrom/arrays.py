"""Names for the values that pass between modules."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.int64]
Point: TypeAlias = Mapping[str, float]
"""One value for each parameter, by name."""


class Sliceable(Protocol):
    """A NumPy array, or a stored one that reads only what is asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...

    def __setitem__(self, key: Any, value: Any, /) -> None: ...


def spans(length: int, size: int) -> tuple[slice, ...]:
    """range(length) in pieces of `size`."""
    return tuple(slice(start, min(start + size, length)) for start in range(0, length, size))


def describe_point(point: Point) -> str:
    return ", ".join(f"{name}={value:.15g}" for name, value in point.items())


def for_point(point: Point) -> str:
    """The end of a message, which is empty in a study without parameters."""
    return f" for {describe_point(point)}" if point else ""


def columns_of(points: Sequence[Point]) -> dict[str, Array]:
    """Each parameter's values over the points."""
    return {name: np.array([point[name] for point in points], dtype=float) for name in points[0]}
