"""How wrong a prediction is, judged without the full model. It is an estimate, and no bound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.statement import Equation
from liftrom.reduction.measures import AT_REST
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories

DOUBTFUL = 0.1
"""An estimate above this gets a warning, where the study has no tolerance."""
BEYOND_TRAINING = 4
"""That limit is so many times lower there: a kink that runs off the trained ground stalls in the twin too."""
_MOST_TIMES = 32


def twin_rank(rank: int, nodes: int, snapshots: int) -> int:
    """Each snapshot gives two directions, one for each field of a pair."""
    return min(math.ceil(1.5 * rank), nodes, 2 * snapshots)


def _mean_square(values: Array) -> Array:
    return np.einsum("ptk,ptk->p", values, values) / values.shape[1]


@dataclass(frozen=True)
class Twinned:
    """A model's run, beside that of its twin: a cubature model of higher rank in the same bases."""

    equation: Equation
    twin: ReducedModel
    own: Trajectories
    finer: Trajectories
    starts: Mapping[str, Array]
    """The twin's, as `ReducedModel.reduce` gives them."""

    def _squares(self, name: str, own: Trajectories, finer: Trajectories) -> Array:
        """Means over time: the distance, the motion, the coordinates, and the missed start."""
        theirs, rank = finer.coordinates[name], own.coordinates[name].shape[-1]
        distance = own.times(name, finer.turns[name][:rank].T)
        distance -= theirs
        motion = _mean_square(theirs - theirs.mean(axis=1, keepdims=True))
        return np.array(
            [
                _mean_square(distance),
                motion,
                _mean_square(theirs),
                (self.starts[name][:, rank:] ** 2).sum(axis=1),
            ]
        )

    @np.errstate(all="ignore")
    def estimates(self, fields: Mapping[str, tuple[str, ...]], times: slice) -> dict[str, Array]:
        """Of `motion_error`: the distance from the twin or, if larger, the missed start, as if it lasted.

        For each point. It is NaN for a field at rest, and infinite if either run diverged.
        """
        some = slice(times.start, times.stop, -(-(times.stop - times.start) // _MOST_TIMES))
        own, finer, found = self.own.at(some), self.finer.at(some), {}
        ends = [run.tally[:, times.stop - 1, 0] for run in (self.own, self.finer)]
        for field, names in fields.items():
            distance, motion, size, missed = np.sum(
                [self._squares(name, own, finer) for name in names], axis=0
            )
            lost = missed / (motion + missed)  # What the basis misses would move too.
            if velocities := [
                self.equation.velocities[name] for name in names if name in self.equation.velocities
            ]:
                rank = own.coordinates[names[0]].shape[-1]
                missed_speed = sum((self.starts[name][:, rank:] ** 2).sum(axis=1) for name in velocities)
                speed = sum(_mean_square(finer.coordinates[name]) for name in velocities)
                lost = lost + np.where(missed_speed > 0, missed_speed / (speed + missed_speed), 0)
            whole = size + sum(self.twin.mean_norms[name] for name in names)
            at_rest = (motion <= AT_REST**2 * whole) & (missed <= 1e-14 * whole)
            estimate = np.where(at_rest, np.nan, np.sqrt(np.fmax(distance / (motion + missed), lost)))
            found[field] = np.where(np.isnan(sum(ends)), np.inf, estimate)
        return found
