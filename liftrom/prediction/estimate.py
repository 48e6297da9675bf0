"""How wrong a prediction is, judged by a twin of higher rank. It is an estimate, and no bound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.equations.statement import Equation
from liftrom.kernels.small_sums import mean_squares
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories, times_rows
from liftrom.yardsticks import AT_REST, NEARLY_AT_REST, SETTLED

_MOST_TIMES = 32


def twin_rank(rank: int, nodes: int, snapshots: int) -> int:
    """The rank of a model's twin. Each snapshot gives two directions, one for each field of a pair."""
    return min(math.ceil(1.5 * rank), nodes, 2 * snapshots)


@lru_cache(maxsize=16)
def some_times(start: int, stop: int, most: int = _MOST_TIMES) -> Indices:
    """At most so many of range(start, stop), unevenly, since an even stride could follow a period."""
    if stop - start <= most:
        return np.arange(start, stop)
    places = np.arange(most) + np.arange(1, most + 1) ** 2 * (math.sqrt(5) - 1) / 2 % 1
    return np.unique(start + (places * (stop - start) / most).astype(np.int64))


def _own_squares(paths: Array) -> Array:
    """The mean squares of paths over (points, times, modes): about their mean in time, and about 0."""
    return np.asarray(mean_squares(paths, np.empty((*paths.shape[:2], 0)))[1:])


def squared_motion(coordinates: Array) -> Array:
    """For coordinates over (points, times, modes), the mean squared distance from their mean in time."""
    return np.asarray(_own_squares(np.ascontiguousarray(coordinates))[0])


@dataclass(frozen=True)
class Twinned:
    """A model's run, beside that of its twin: a cubature model of higher rank in the same bases."""

    equation: Equation
    twin: ReducedModel
    own: Trajectories
    finer: Trajectories
    starts: Mapping[str, Array]
    """The twin's starts, as `ReducedModel.reduce` gives them."""

    def _missed(self, name: str, rank: int) -> Array:
        """The square of what a model of this rank misses of a field's start."""
        return np.asarray(np.vecdot(self.starts[name][:, rank:], self.starts[name][:, rank:]))

    def _squares(self, name: str, times: Indices) -> tuple[Array, int]:
        """The mean squares of the distance, the motion and the coordinates; and the model's rank."""
        own, theirs = self.own.sampled(name, times), self.finer.sampled(name, times)
        rank, turn = own.shape[-1], self.own.rotations.get(name)
        if name in self.finer.rotations:
            back = self.finer.rotations[name][:rank].T
            turn = back if turn is None else back @ turn
        return mean_squares(theirs, own if turn is None else times_rows(own, turn)), rank

    def _missed_velocity(self, names: tuple[str, ...], times: Indices, rank: int) -> Array | float:
        """The squared share of the velocities that the basis misses at the start."""
        velocities = [self.equation.velocities[n] for n in names if n in self.equation.velocities]
        if not np.any(missed := sum(self._missed(name, rank) for name in velocities)):
            return 0.0
        speed = sum(_own_squares(self.finer.sampled(name, times))[1] for name in velocities)
        return np.where(missed > 0, missed / (speed + missed), 0)

    @np.errstate(all="ignore")
    def estimates(
        self, fields: Mapping[str, tuple[str, ...]], times: slice, largest: Mapping[str, float] | None = None
    ) -> dict[str, Array]:
        """Each field's `motion_error`: the distance from the twin or, if larger, the start that is missed.

        For each point it is NaN if the field is at rest, and infinite if either run diverged. `largest` has
        each field's largest motion in training, below a share of which a run counts as nearly at rest.
        """
        some, found = some_times(times.start, times.stop), {}
        last = some_times(times.stop - 1, times.stop)
        ends = sum(run.sampled(self.equation.fields[0], last)[:, 0, 0] for run in (self.own, self.finer))
        for field, names in fields.items():
            squares, (rank, *_) = zip(*(self._squares(name, some) for name in names), strict=True)
            (distance, motion, size), missed = sum(squares), sum(self._missed(name, rank) for name in names)
            whole = size + sum(self.twin.mean_norms[name] for name in names)
            at_rest = (motion <= AT_REST**2 * whole) & (missed <= 1e-14 * whole)
            if times.start:
                before = some_times(0, times.start)
                earlier = sum(squared_motion(self.finer.sampled(name, before)) for name in names)
                motion = np.where(motion < SETTLED**2 * earlier, earlier, motion)
            # What the basis misses of the start would move too, and is taken to last.
            most = (largest or {}).get(field, 0.0) ** 2
            moved = np.maximum(motion + missed, NEARLY_AT_REST**2 * most)
            # The models cannot tell such a run from rest, where no share of its own motion means anything.
            moved = np.where(
                motion < np.minimum(distance + missed, NEARLY_AT_REST**2 * most / 100), most, moved
            )
            lost = (missed + self._missed_velocity(names, some, rank) * (motion + missed)) / moved
            estimate = np.where(at_rest, np.nan, np.sqrt(np.fmax(distance / moved, lost)))
            found[field] = np.where(np.isnan(ends), np.inf, estimate)
        return found
