"""The stepping alone of a reduced model and of the full one, set up to be timed in turns."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from liftrom.arrays import Point, spans
from liftrom.prediction.batches import Request
from liftrom.prediction.trained import Trained
from liftrom.reduction.methods import METHODS
from liftrom.reduction.operators import Operators
from liftrom.reduction.trajectories import ReducedStepper
from liftrom.solvers.full_order import solve_in_chunks

Clock = Callable[[], float]
"""Does the work once, and returns its seconds."""


def stepper_of(rom: Trained, points: Sequence[Point]) -> ReducedStepper:
    starts = Request(**vars(rom), points=points).reduced_starts(points)
    return METHODS[rom.method].stepper(Operators(rom.model, points), rom.integrator, starts, rom.timeline)


def reduced_run(rom: Trained) -> Clock:
    """The mean over the training points, each run alone."""
    stepper = stepper_of(rom, rom.training)
    return lambda: fmean(stepper.run(some).seconds for some in spans(len(rom.training), 1))


def full_run(rom: Trained) -> Clock:
    """At the last training point. It saves only its end, as a user who wants speed would."""
    point, space, timeline = rom.training[-1], rom.model.space, rom.timeline
    state = rom.starts[0].state(space, point)
    timeline = replace(timeline, count=2, save_every=(timeline.count - 1) * timeline.save_every)

    def seconds() -> float:
        chunks, began = solve_in_chunks(rom.equation, space, point, timeline, state, 2), time.thread_time()
        next(chunks)
        return time.thread_time() - began

    return seconds


def in_turns(*clocks: Clock, repeats: int = 99) -> list[float]:
    """Each one's median. A study's own times were taken at different moments, on busy workers."""
    return np.median([[clock() for clock in clocks] for _ in range(repeats)], axis=0).tolist()
