"""What a reduced model's run gives."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cubature_slots import GAP
from liftrom.kernels.lanes import aligned_empty
from liftrom.kernels.small_sums import picked_times
from liftrom.solvers.timeline import Timeline

Fields = dict[str, Array]


def times_rows(states: Array, rows: Array) -> Array:
    """states × rowsᵀ, as one matrix product and not one for each point."""
    return (states.reshape(-1, states.shape[-1]) @ rows.T).reshape(*states.shape[:-1], len(rows))


class Trajectories:
    """The runs of some points. Arrays lead with (points, times), and are NaN from where a point diverged."""

    def __init__(
        self,
        coordinates: Fields,
        ahead: Fields,
        energy_ledger: Array,
        diverged_at: Array,
        seconds: float,
        rotations: Mapping[str, Array] | None = None,
    ) -> None:
        self.coordinates, self.rotations = coordinates, rotations or {}
        """Each field's coordinates, in its modes or, if it has a rotation, in the modes times that."""
        self.ahead = ahead
        """Where a staggered step keeps a field half a step later: its coordinates there."""
        self.energy_ledger = energy_ledger
        """The energy supplied so far, and by the last step. Cubature adds its variable's energy and gap."""
        self.diverged_at, self.seconds = diverged_at, seconds
        """For each point the time at which it diverged, or NaN; and how long the steps took."""

    @staticmethod
    def stored(coordinates: Fields, rotations: Mapping[str, Array] | None = None) -> "Trajectories":
        """Runs of which only the coordinates are known."""
        shape = next(iter(coordinates.values())).shape[:2]
        return Trajectories(coordinates, {}, np.empty((*shape, 0)), np.full(shape[0], np.nan), 0.0, rotations)

    def _in_modes(self, fields: Fields) -> Fields:
        turns = self.rotations
        return {n: times_rows(values, turns[n]) if n in turns else values for n, values in fields.items()}

    @cached_property
    def states(self) -> Fields:
        return self._in_modes(self.coordinates)

    @property
    def staggered_state(self) -> Fields:
        """The states as the step holds them: a staggered one keeps some fields half a step later."""
        return self.states | self._in_modes(self.ahead)

    @property
    def gap(self) -> Array:
        """For each point of a cubature run, the farthest that its variable's energy strayed from V."""
        return self.energy_ledger[:, -1, GAP]

    def sampled(self, name: str, times: Indices) -> Array:
        """A new array of a field's coordinates at these saved times, which are in rising order."""
        return picked_times(self.coordinates[name], times)

    def times(self, name: str, rows: Array) -> Array:
        """A field's state times rowsᵀ, without turning each state first."""
        turned = rows @ self.rotations[name] if name in self.rotations else rows
        return times_rows(self.coordinates[name], turned)

    def _part(self, points: Indices | slice, times: Indices | slice) -> "Trajectories":
        coordinates, ahead = (
            {n: v[points, times] for n, v in part.items()} for part in (self.coordinates, self.ahead)
        )
        ledger, diverged_at = self.energy_ledger[points, times], self.diverged_at[points]
        return Trajectories(coordinates, ahead, ledger, diverged_at, self.seconds, self.rotations)

    def at(self, times: Indices | slice) -> "Trajectories":
        """The trajectories at some of the saved times."""
        return self._part(slice(None), times)

    def of(self, points: Indices) -> "Trajectories":
        """The trajectories of some of the points."""
        return self._part(points, slice(None))

    @staticmethod
    def joined(parts: Sequence["Trajectories"]) -> "Trajectories":
        """Several runs of one stepper, as one."""

        def join(key: str) -> Fields:
            return {
                n: np.concatenate([getattr(part, key)[n] for part in parts]) for n in getattr(parts[0], key)
            }

        ledger, ends = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("energy_ledger", "diverged_at")
        )
        seconds = sum(part.seconds for part in parts)
        return Trajectories(join("coordinates"), join("ahead"), ledger, ends, seconds, parts[0].rotations)


class ReducedStepper(Protocol):
    """A reduced model, set up for some parameter points, their starts and a timeline."""

    def run(self, points: slice = slice(None)) -> Trajectories: ...


def record(
    kernel: Any, table: Any, slots: Array, size: int, timeline: Timeline
) -> tuple[Array, Array, float]:
    """Run a time loop on a copy of the slots. Gives its records, the times of divergence and seconds."""
    own, out = aligned_empty(*slots.shape), aligned_empty(len(slots), timeline.count, size)
    own[:], survived = slots, np.zeros(len(slots), np.int64)
    if not kernel.overloads:  # An empty call first, so that compiling and loading are no part of the time.
        kernel(table, own[:0], 1, out[:0], survived[:0])
    began = time.thread_time()
    kernel(table, own, timeline.save_every, out, survived)
    seconds, diverged_at = time.thread_time() - began, np.full(len(slots), np.nan)
    for point in np.nonzero(survived < (timeline.count - 1) * timeline.save_every + timeline.staggered)[0]:
        reached = survived[point] - timeline.staggered
        out[point, reached // timeline.save_every + 1 :] = np.nan
        diverged_at[point] = timeline.start + (reached + 1) * timeline.step
    return out, diverged_at, seconds
