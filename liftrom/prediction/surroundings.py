"""What a model's study says about the surroundings of any point: its nearest run, and its nearest survey."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices, Point, columns_of
from liftrom.prediction.missed_forces import shaping_parameters
from liftrom.prediction.trained import Trained

_NEAR_SHARE = 0.5
"""An estimate is at least this share of the error on the nearest training run."""
Columns = Mapping[str, Array]


class Neighbours:
    """Parameter points, among which the nearest to others is found. Each parameter's span counts as 1."""

    def __init__(self, points: Sequence[Point], spans: Mapping[str, float]) -> None:
        # From the first point, since the squares of large offsets would drown the distances.
        self._axes = [(name, points[0][name], 1 / span) for name, span in spans.items() if span]
        self._places = self._placed(columns_of(points), len(points))
        self._squares = (self._places**2).sum(axis=0) / 2

    def _placed(self, columns: Columns, count: int) -> Array:
        return np.array([(columns[n] - origin) * scale for n, origin, scale in self._axes]).reshape(-1, count)

    def nearest(self, columns: Columns, count: int) -> Indices:
        """For each of so many points, given as columns, the number of its nearest."""
        return (self._squares - self._placed(columns, count).T @ self._places).argmin(axis=1)

    def distances(self, columns: Columns, count: int) -> Array:
        """For each of those points, the distance to its nearest."""
        gaps = self._placed(columns, count) - self._places[:, self.nearest(columns, count)]
        return np.sqrt((gaps * gaps).sum(axis=0))


class Surroundings:
    """It is worked out once for a model, by `surroundings_of`."""

    def __init__(self, rom: Trained) -> None:
        self._rom, self.ranges, known = rom, rom.training_range, rom.experience
        self.shaping = (
            {} if rom.learnt else shaping_parameters(rom.equation, rom.model.space, list(self.ranges))
        )
        """The parameters that change the shape of a force, each with the names of those forces."""
        errors = {"": known.errors, **known.output_errors}
        self._least = {name: _NEAR_SHARE * np.array(own, dtype=float) for name, own in errors.items() if own}

    def _among(self, points: Sequence[Point], names: Any) -> Neighbours:
        return Neighbours(points, {name: self.ranges[name][1] - self.ranges[name][0] for name in names})

    @cached_property
    def _trained(self) -> Neighbours:
        return self._among(self._rom.training, self.ranges)

    def least_estimate(self, columns: Columns, count: int, output: str = "") -> Array | float:
        """What the error on each point's nearest training run allows, for the fields or for one output."""
        least = self._least.get(output)
        return 0.0 if least is None else least[self._trained.nearest(columns, count)]

    @cached_property
    def _survey(self) -> tuple[Neighbours, Neighbours, Array, Array]:
        """The training points and the surveyed ones; and of the latter, each one's error and its distance."""
        known, trained = self._rom.experience, self._among(self._rom.training, self.shaping)
        assert known.surveyed
        gaps = np.maximum(trained.distances(columns_of(known.surveyed), len(known.surveyed)), 1e-300)
        return (
            trained,
            self._among(known.surveyed, self.shaping),
            known.calibrated(np.asarray(known.missed)),
            gaps,
        )

    def surveyed(self, columns: Columns, count: int, least: Array) -> Array:
        """For each point, the error from forces outside the bases if it is at least `least`, and else 0.

        It grows with the distance from the training runs, where the model's true error is known.
        """
        if not (self.shaping and self._rom.experience.surveyed):
            return np.zeros(count)
        trained, surveyed, missed, gaps = self._survey
        if not (1.5 * missed.max() > least).any():
            return np.zeros(count)
        numbers = surveyed.nearest(columns, count)
        found = missed[numbers] * np.minimum(trained.distances(columns, count) / gaps[numbers], 1.5)
        return np.where(found < least, 0, found)

    def beyond(self, columns: Columns, count: int, names: Any = None) -> Any:
        """For each point, whether any of these parameters, or any at all, is outside its training range."""
        found = np.zeros(count, bool)
        for name in self.ranges if names is None else names:
            found |= (columns[name] < self.ranges[name][0]) | (columns[name] > self.ranges[name][1])
        return found


def surroundings_of(rom: Trained) -> Surroundings:
    key = ("surroundings", id(rom.experience), id(rom.training), id(rom.ranges))
    return rom.model.prepared.get(key, lambda: Surroundings(rom))
