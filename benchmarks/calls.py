"""Whole calls of a reduced model and of the full one, timed from outside. Each call gets new points."""

import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import liftrom
from benchmarks.problems import Study
from benchmarks.stepping import Clock
from liftrom.arrays import Array, Point
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.flows import run_study
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem

Points = Callable[[int], list[dict[str, float]]]
_CHUNK_ENTRIES = 2**17
"""The values of a field in one chunk of saved times, few enough to stay in the cache."""
_IN_A_LOOP = 8
"""Single calls are timed in a loop of so many, since the first one finds the caches cold."""


def trained(study: Study, store: Path, **settings: Any) -> liftrom.Store:
    """A new store. Its warnings are left to its verdict."""
    shutil.rmtree(store, ignore_errors=True)
    with warnings.catch_warnings(action="ignore", category=liftrom.LiftromWarning):
        return liftrom.open(run_study(study, store, **{"workers": 0} | settings))


def random_points(rom: liftrom.Rom, seed: int = 1) -> Points:
    random, ranges = np.random.default_rng(seed), rom.training_range
    return lambda count: [
        {n: float(random.uniform(*ends)) for n, ends in ranges.items()} for _ in range(count)
    ]


def full_outputs(study: Study) -> Callable[[Point], Array]:
    """From a point to the outputs of a full run that keeps nothing else, over (rows, times)."""
    problem = make_problem(load_study(study))
    equation, space, timeline, start = (
        problem.equation,
        problem.space,
        problem.runs[0].timeline,
        problem.start,
    )
    evaluator, size = OutputEvaluator(equation, space, problem.outputs), max(2, _CHUNK_ENTRIES // space.size)

    def run(point: Point) -> Array:
        assert start
        parts, done = [], 0
        for chunk in solve_in_chunks(equation, space, point, timeline, start.state(space, point), size):
            fields, times = dict(zip(equation.fields, chunk, strict=True)), timeline.times[done:]
            parts.append(evaluator.read_run(fields, point, times[: chunk.shape[1]]))
            done += chunk.shape[1]
        return np.hstack(parts)

    return run


def per_point(call: Callable[[list[dict[str, float]]], Any], points: Points, count: int = 1) -> Clock:
    """The seconds for each point of a call on so many. One call comes first, to compile and prepare."""

    def seconds() -> float:
        some = points(count)
        with warnings.catch_warnings(action="ignore", category=liftrom.LiftromWarning):
            began = time.perf_counter()
            call(some)
            return (time.perf_counter() - began) / count

    seconds()
    return seconds


def full_call(study: Study, points: Points) -> Clock:
    run = full_outputs(study)
    return per_point(lambda some: [*map(run, some)], points, _IN_A_LOOP)


def single_call(rom: liftrom.Rom, points: Points) -> Clock:
    return per_point(lambda some: [rom.predict(p).receiver.values for p in some], points, _IN_A_LOOP)


def batch_call(rom: liftrom.Rom, points: Points, count: int = 200, estimate: bool = True) -> Clock:
    return per_point(lambda some: rom.predict_many(some, estimate=estimate).receiver.values, points, count)
