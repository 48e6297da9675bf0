"""What a reduced model's run gives."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.lanes import aligned_empty
from liftrom.solvers.timeline import Timeline


def _times(states: Array, rows: Array) -> Array:
    """states × rowsᵀ, as one matrix product and not one for each point."""
    return (states.reshape(-1, states.shape[-1]) @ rows.T).reshape(*states.shape[:-1], len(rows))


@dataclass(frozen=True)
class Trajectories:
    """Arrays lead with (points, times), and are NaN from where a point diverged."""

    coordinates: dict[str, Array]
    """Each field's coordinates, in its modes or, if it has a rotation, in the modes times that."""
    ahead: dict[str, Array]
    """Where a staggered step keeps a field half a step later: its coordinates there."""
    energy_ledger: Array
    """The energy supplied so far, and by the last step. Cubature adds its variable's energy, and its gap."""
    diverged_at: Array
    """For each point a time, or NaN."""
    seconds: float
    rotations: Mapping[str, Array] = field(default_factory=dict)

    def _in_modes(self, fields: dict[str, Array]) -> dict[str, Array]:
        return {
            n: _times(values, self.rotations[n]) if n in self.rotations else values
            for n, values in fields.items()
        }

    @cached_property
    def states(self) -> dict[str, Array]:
        return self._in_modes(self.coordinates)

    @property
    def staggered_state(self) -> dict[str, Array]:
        """The states as the step holds them: a staggered one keeps some fields half a step later."""
        return self.states | self._in_modes(self.ahead)

    def times(self, name: str, rows: Array) -> Array:
        """A field's state times rowsᵀ, without turning each state first."""
        return _times(self.coordinates[name], rows @ self.rotations[name] if name in self.rotations else rows)

    def at(self, times: Indices | slice) -> Self:
        coordinates, ahead = (
            {n: v[:, times] for n, v in part.items()} for part in (self.coordinates, self.ahead)
        )
        return replace(self, coordinates=coordinates, ahead=ahead, energy_ledger=self.energy_ledger[:, times])

    def of(self, points: Indices) -> Self:
        """The trajectories of some of the points."""
        coordinates, ahead = (
            {n: v[points] for n, v in part.items()} for part in (self.coordinates, self.ahead)
        )
        return replace(
            self,
            coordinates=coordinates,
            ahead=ahead,
            energy_ledger=self.energy_ledger[points],
            diverged_at=self.diverged_at[points],
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Several runs of one stepper, as one."""

        def join(key: str) -> dict[str, Array]:
            return {
                n: np.concatenate([getattr(part, key)[n] for part in parts]) for n in getattr(parts[0], key)
            }

        energy_ledger, ends = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("energy_ledger", "diverged_at")
        )
        return cls(
            join("coordinates"),
            join("ahead"),
            energy_ledger,
            ends,
            sum(p.seconds for p in parts),
            parts[0].rotations,
        )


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
