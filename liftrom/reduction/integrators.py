"""The integrators, and running a reduced model with one."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.equations.former import System
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.machine import Machine, run
from liftrom.reduction.conserving import conserving, outside_the_energy
from liftrom.reduction.kahan import kahan
from liftrom.reduction.midpoint import midpoint
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.step import Step
from liftrom.solvers.timeline import Timeline


@dataclass(frozen=True)
class Integrator:
    write: Callable[[Step], tuple[Machine, Array]]
    order: int
    conserves_lifted_energy: bool
    explicit_fields: Callable[[System], list[str]] = lambda _: []


INTEGRATORS = {
    "conserving": Integrator(conserving, 2, conserves_lifted_energy=True, explicit_fields=outside_the_energy),
    "kahan": Integrator(kahan, 2, conserves_lifted_energy=False),
    "midpoint": Integrator(midpoint, 2, conserves_lifted_energy=True),
}


@dataclass(frozen=True)
class Trajectories:
    states: dict[str, Array]
    """Each field is (points, times, size), and NaN from where it diverged."""
    diverged_at: Array
    """For each point a time, or NaN."""
    seconds: float


class Stepper:
    """A reduced model, set up for some parameter points and one time step."""

    def __init__(self, model: ReducedModel, integrator: str, points: Sequence[Point], dt: float) -> None:
        chosen = INTEGRATORS[integrator]
        step = Step(model, points, dt, chosen.explicit_fields(model.system))
        self._machine, self._slots = chosen.write(step)
        self._state, self._implicit = step.state, step.implicit

    def run(
        self, start: Mapping[str, Array], timeline: Timeline, points: slice = slice(None)
    ) -> Trajectories:
        """From reduced fields that are (points, size); for a part of the points, if asked."""
        machine, slots = self._machine, aligned_zeros(*self._slots[points].shape)
        slots[:] = self._slots[points]
        for name, vector in self._state.items():
            slots[:, vector.offset : vector.offset + vector.size] = start[name][points]
        out = np.full((len(slots), timeline.count, machine.state_size), np.nan)
        survived = np.zeros(len(slots), np.int64)
        if not run.signatures:  # Compilation is no part of the time.
            run(machine, slots[:0], 1, out[:0], survived[:0])
        began = time.thread_time()
        run(machine, slots, timeline.save_every, out, survived)
        seconds = time.thread_time() - began
        vectors = {name: self._state[name] for name in self._implicit}
        states = {name: out[..., v.offset - machine.state :][..., : v.size] for name, v in vectors.items()}
        diverged = survived < (timeline.count - 1) * timeline.save_every
        return Trajectories(
            states, np.where(diverged, timeline.start + (survived + 1) * timeline.step, np.nan), seconds
        )
