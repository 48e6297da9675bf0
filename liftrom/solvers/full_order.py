"""The full-order model: an equation on a space, stepped by one of the SCHEMES."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.equations.mesh_values import write_fixed_values
from liftrom.equations.statement import Equation
from liftrom.errors import InputError, did_you_mean
from liftrom.solvers.leapfrog import LEAPFROG
from liftrom.solvers.midpoint import MIDPOINT
from liftrom.solvers.scheme import FullRun, FullStepper, Scheme, StepFailed, negligible
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space

SCHEMES = {"midpoint": MIDPOINT, "leapfrog": LEAPFROG}
_PAGE = 512
"""The number of doubles in a page of memory."""


def _scheme(timeline: Timeline) -> Scheme:
    if timeline.scheme not in SCHEMES:
        hint = did_you_mean(timeline.scheme, SCHEMES) or f"Use {' or '.join(SCHEMES)}."
        raise InputError(f"scheme: {timeline.scheme!r} is unknown. {hint}")
    return SCHEMES[timeline.scheme]


def _run(equation: Equation, space: Space, point: Point, timeline: Timeline, done: int = 0) -> FullRun:
    first_step = max(done - 1, 0) * timeline.save_every
    return FullRun(equation, space, point, float(timeline.step), float(timeline.start), first_step)


def check_scheme(equation: Equation, space: Space, point: Point, timeline: Timeline, state: Array) -> None:
    """Raises an InputError that starts with its key, if the scheme or the step cannot serve this start."""
    _scheme(timeline).check(_run(equation, space, point, timeline), np.asarray(state, dtype=float))


def working_memory(equation: Equation, space: Space, point: Point, timeline: Timeline) -> float:
    """The bytes that one run takes, without its snapshots."""
    return 8.0 * space.size * _scheme(timeline).doubles(_run(equation, space, point, timeline))


@dataclass
class Chunks(Iterator[Array]):
    """A run's snapshots, chunk by chunk."""

    source: Iterator[Array]
    set_up_seconds: float
    """What the run took before its first step, but for the room for snapshots, which it need not keep."""

    def __next__(self) -> Array:
        return next(self.source)


def _room(*shape: int) -> Array:
    buffer = np.empty(shape)
    buffer.ravel()[::_PAGE] = 0  # Or the first touch of each page would count as stepping, and flatter a ROM.
    return buffer


def solve_in_chunks(
    equation: Equation,
    space: Space,
    point: Point,
    timeline: Timeline,
    state: Array,
    chunk: int,
    done: int = 0,
) -> Chunks:
    """The snapshots from number `done` on, as (fields, times, nodes), `chunk` times at once.

    `state` is (fields, nodes): the start, or the last snapshot done. Each chunk overwrites the one before.
    """
    buffer, began = _room(len(state), min(chunk, timeline.count), space.size), time.thread_time()
    state, run = np.asarray(state, dtype=float), _run(equation, space, point, timeline, done)
    buffer[:, 0] = state
    floor = negligible(state)
    buffer[:, 0][(-floor < state) & (state < floor)] = 0
    stepper = _scheme(timeline).stepper(run, buffer[:, 0])
    # Compile now, so that timing the chunks times only the steps.
    stepper.advance(run.first_step, 1, buffer, 0)
    return Chunks(_chunks(stepper, run, timeline, buffer, chunk, done), time.thread_time() - began)


def _chunks(
    stepper: FullStepper, run: FullRun, timeline: Timeline, buffer: Array, chunk: int, done: int
) -> Iterator[Array]:
    for start in range(done, timeline.count, chunk):
        count = min(chunk, timeline.count - start)
        stop = (start + count - 1) * timeline.save_every
        if (steps := stepper.advance(stop, timeline.save_every, buffer, -start)) < stop:
            raise StepFailed(
                f"{_scheme(timeline).failure} t = {run.start + steps * run.dt:.6g}. "
                f"Try a smaller step than {run.dt:g}, such as {run.dt / 4:g}. "
                "If it fails at the same time, the solution itself blows up."
            )
        if isinstance(run.space, Mesh) and run.space.assembled:
            times = timeline.times[start : start + count]
            write_fixed_values(run.equation, run.space, run.point, times, buffer[:, :count])
        yield buffer[:, :count]
