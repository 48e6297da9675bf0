"""A run through windows in time, kept as each window gave it.

Rebuilding all of it in the global basis would cost as much as its steps, so only what is read is rebuilt.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.reduction.trajectories import Fields, Trajectories, times_rows


@dataclass(frozen=True)
class Passage:
    """A run's way through one window, in which a field in the global basis is centre + modes × y."""

    run: Trajectories
    modes: Mapping[str, Array]
    centres: Mapping[str, Array]
    records: slice
    """Which of the run's records are saved times."""
    saves: slice
    """The numbers of those saved times."""
    ledger: Callable[[], Array]
    """What gives the run's energy ledger, as continued from the windows before."""

    def in_global_basis(self, name: str, values: Array) -> Array:
        return times_rows(values, self.modes[name]) + self.centres[name]


class WindowedTrajectories(Trajectories):
    """The passages of some points as one run, whose coordinates are those of the global basis."""

    def __init__(self, passages: Sequence[Passage], gap: Array) -> None:
        self._passages, self._gap, self.rotations = passages, gap, {}
        self.diverged_at = np.fmin.reduce([own.run.diverged_at for own in passages])
        self.seconds = sum(own.run.seconds for own in passages)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled copy is rebuilt whole, since the passages hold addresses of this process."""
        return Trajectories, (
            self.coordinates,
            self.ahead,
            self.energy_ledger,
            self.diverged_at,
            self.seconds,
        )

    def _whole(self, part: Callable[[Trajectories], Fields]) -> Fields:
        return {
            name: np.hstack(
                [own.in_global_basis(name, part(own.run)[name][:, own.records]) for own in self._passages]
            )
            for name in part(self._passages[0].run)
        }

    @cached_property
    def coordinates(self) -> Fields:  # type: ignore[override]
        return self._whole(lambda run: run.coordinates)

    @cached_property
    def ahead(self) -> Fields:  # type: ignore[override]
        return self._whole(lambda run: run.ahead)

    @cached_property
    @np.errstate(all="ignore")
    def energy_ledger(self) -> Array:  # type: ignore[override]
        return np.hstack([own.ledger()[:, own.records] for own in self._passages])

    @property
    def gap(self) -> Array:
        return self._gap

    def sampled(self, name: str, times: Indices) -> Array:
        found = np.empty((len(self._gap), len(times), len(self._passages[0].centres[name])))
        ends = np.searchsorted(times, [own.saves.stop for own in self._passages]).tolist()
        for own, first, last in zip(self._passages, [0, *ends], ends, strict=False):
            if first < last:
                values = own.run.coordinates[name][:, own.records][:, times[first:last] - own.saves.start]
                found[:, first:last] = own.in_global_basis(name, values)
        return found

    def times(self, name: str, rows: Array) -> Array:
        if len(rows) > self._passages[0].modes[name].shape[0]:  # Then rebuilding the field costs less.
            return super().times(name, rows)
        return np.hstack(
            [
                times_rows(own.run.coordinates[name], rows @ own.modes[name])[:, own.records]
                + rows @ own.centres[name]
                for own in self._passages
            ]
        )
