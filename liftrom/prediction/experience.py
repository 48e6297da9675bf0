"""What a study's own runs showed of a model. Its predictions carry that along, from an exported file too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from liftrom.arrays import Array, Indices, Point, columns_of

NEAR_SHARE = 0.5
"""An estimate is at least this share of the error on the nearest training run."""


class Neighbours:
    """Parameter points, among which the nearest to others is found. Each parameter's span counts as 1."""

    def __init__(self, points: Sequence[Point], spans: Mapping[str, float]) -> None:
        self._scales = {name: 1 / span for name, span in spans.items() if span}
        self._places = self._placed(columns_of(points), len(points))

    def _placed(self, columns: Mapping[str, Array], count: int) -> Array:
        return np.array([columns[name] * scale for name, scale in self._scales.items()]).reshape(-1, count).T

    def nearest(self, columns: Mapping[str, Array], count: int) -> tuple[Indices, Array]:
        """For each of so many points, given as columns, the number of its nearest and the distance to it."""
        places = self._placed(columns, count)
        centre = self._places[0]  # Squares of large offsets would drown the distances.
        known, places = self._places - centre, places - centre
        numbers = ((known**2).sum(axis=1) - 2 * places @ known.T).argmin(axis=1)
        return numbers, np.sqrt(((places - known[numbers]) ** 2).sum(axis=1))


@dataclass(frozen=True)
class Experience:
    """The lists of errors have an entry for each of the model's training points, or none at all."""

    errors: Sequence[float] = ()
    output_errors: Mapping[str, Sequence[float]] = field(default_factory=dict)
    motions: Mapping[str, float] = field(default_factory=dict)
    """For each field, the root mean square of the motion of the training run that moves most."""
    variations: Mapping[str, float] = field(default_factory=dict)
    """The same for each output."""
    shortfall: float | None = None
    """If the study's runs show the twin's estimate to be much too low: by what factor, at worst."""
    blind_twin: bool = False
    """Whether the snapshots have too few directions for a twin that knows more than the model."""
    step_error: float | None = None
    surveyed: Sequence[Point] | None = None
    """The points at which the forces outside the bases were measured. It is empty if memory forbade that."""
    missed: Sequence[float] = ()
    """For each of those points, the error that such a force would cause."""
    doubts: Sequence[str] = ()
    """Why the imported runs seem not to solve the study's equation."""

    @cached_property
    def least_estimates(self) -> dict[str, Array]:
        """By the output's name, or "" for the fields: the least estimate near each training point."""
        known = {"": self.errors, **self.output_errors}
        return {name: NEAR_SHARE * np.array(errors, dtype=float) for name, errors in known.items() if errors}
