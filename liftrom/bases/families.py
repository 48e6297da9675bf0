"""Empirical interpolation (Barrault, Maday, Nguyen and Patera 2004) of a shape that varies with parameters.

The shape at any point of a box is a combination of the shapes at a few chosen points. Its values at as many
chosen places give that combination, and its values at a few more places check it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.small_sums import check_shapes

Box = Mapping[str, tuple[float, float]]
"""The least and the largest value of each parameter, and perhaps of t."""
Shapes = Callable[[Indices | slice, Mapping[str, Array]], Any]
"""From some places and the parameters as columns (points, 1), to the values over (points, places)."""
ROUND_OFF = 1e-13
_MOST_TERMS, _CHECKS, _MOST_PLACES = 96, 8, 4096
_SAMPLES, _SCOUTS = 160, 8


@dataclass(frozen=True)
class Interpolation:
    """What takes a shape's values at a few places to its coefficients, and says where that may be done."""

    names: tuple[str, ...]
    bounds: Array
    """The box, as (2, names)."""
    checks: Array
    """The values at the first places times this matrix are those at the rest."""
    slack: float
    """How far, relative to the largest value, the rest may be off."""

    @property
    def terms(self) -> int:
        return len(self.checks)

    def check(self, values: Any, columns: Mapping[str, Array], served: Any) -> None:
        """Clear `served` for each point that is outside the box, or whose values, (points, places), fail."""
        settings = np.array([columns[name] for name in self.names])
        check_shapes(values, self.checks, self.slack, settings, np.ascontiguousarray(self.bounds), served)


@dataclass(frozen=True)
class Family:
    """The choices of an empirical interpolation, from which its terms are built."""

    interpolation: Interpolation
    places: Indices
    """The places whose values give the coefficients, followed by the places that check them."""
    points: list[dict[str, float]]
    """The points whose shapes are combined, and then one more to verify the result on all places."""
    matrix: Array
    """The values at the first points and places, as (points, places)."""

    def terms(self, parts: Any) -> Any:
        """The terms of anything that is linear in the shape, from its value at each of the points."""
        return np.linalg.solve(self.matrix, np.reshape(parts, (len(self.matrix), -1))).reshape(
            np.shape(parts)
        )


def _samples(box: Box, count: int) -> dict[str, Array]:
    """Corners of the box, and then Kronecker's sequence, of which any part fills the box evenly."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (len(box) + 1))
    inside = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, len(box) + 1))) % 1
    places = np.vstack([list(islice(product((0, 1), repeat=len(box)), 32)), inside])
    return {
        name: (low + (high - low) * x)[:, None]
        for (name, (low, high)), x in zip(box.items(), places.T, strict=True)
    }


def _telling_places(shapes: Shapes, count: int, columns: Mapping[str, Array]) -> Indices:
    """At most so many of the places, drawn mostly from where the shape changes."""
    if count <= _MOST_PLACES:
        return np.arange(count)
    scouts = ({name: values[[n]] for name, values in columns.items()} for n in range(-_SCOUTS, 0))
    first, change = (
        shapes(slice(None), {name: values[:1] for name, values in columns.items()})[0],
        np.zeros(count),
    )
    for scout in scouts:
        change = np.fmax(change, abs(shapes(slice(None), scout)[0] - first))
    weights = np.sqrt(np.nan_to_num(change, posinf=0))
    keys = (weights + 0.05 * weights.mean() + 1e-300) / np.random.default_rng(0).exponential(size=count)
    return np.sort(np.argpartition(-keys, _MOST_PLACES)[:_MOST_PLACES])


def family_of(shapes: Shapes, count: int, box: Box, accuracy: float = ROUND_OFF) -> Family | None:
    """The interpolation of a shape that has so many places, or None if no short one reaches the accuracy.

    It is found by elimination with full pivoting on samples, a fifth of which only judge the result.
    """
    columns = _samples(box, _SAMPLES * min(len(box), 3))
    places = _telling_places(shapes, count, columns)
    values = np.asarray(shapes(places, columns))
    if not np.isfinite(values).all():
        return None
    sizes, fitted = abs(values).max(axis=1, keepdims=True), 4 * len(values) // 5
    residual, rows, chosen = values / np.maximum(sizes, 1e-300), list[int](), list[int]()
    while len(rows) < _MOST_TERMS:
        row, place = divmod(int(abs(residual[:fitted]).argmax()), len(places))
        if abs(pivot := residual[row, place]) <= accuracy:
            break
        residual -= np.outer(residual[:, place] / pivot, residual[row])
        rows, chosen = [*rows, row], [*chosen, place]
    left = abs(residual).max(axis=0)
    if not rows or left.max() > max(100 * accuracy, 1e-8):
        return None
    checks = np.argsort(-left, kind="stable")[:_CHECKS]
    matrix = values[np.ix_(rows, chosen)]
    interpolation = Interpolation(
        tuple(box),
        np.transpose(list(box.values())),
        np.ascontiguousarray(np.linalg.solve(matrix, values[rows][:, checks])),
        30 * max(float(left.max()), accuracy),
    )
    points = [{name: float(own[row, 0]) for name, own in columns.items()} for row in (*rows, fitted)]
    return Family(interpolation, places[np.append(chosen, checks)], points, matrix)
