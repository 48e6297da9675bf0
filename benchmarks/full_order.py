"""The full models, against the same scheme, first guess and stopping rule in SciPy sparse."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array
from liftrom.flows import run_study
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, judge
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import ALL
from liftrom.store.catalog import read_catalog
from liftrom.store.restore import finished_array
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem


def sine_gordon(d: Any, u: Array) -> Array:
    return (d @ u[0] - np.sin(u[0]))[None]


def kgz(d: Any, u: Array) -> Array:
    density = u[2] + u[0] * u[0] + u[1] * u[1]
    factor = 1 + density
    return np.stack([d @ u[0] - factor * u[0], d @ u[1] - factor * u[1], d @ density])


def midpoint(
    accelerate: Callable[[Array], Array], solve: Any, u: Array, rate: Array, dt: float, steps: int
) -> Array:
    h2, history, contraction = dt**2 / 4, np.zeros((HISTORY, *u.shape)), 1.0
    base, rate = u + dt / 2 * rate, rate.copy()
    for step in range(steps):
        weights = EXTRAPOLATION[min(step, HISTORY)][(step - 1 - np.arange(HISTORY)) % HISTORY]
        a, verdict, sweep, previous = np.tensordot(weights, history, 1), GOING, 0, 0.0
        while verdict == GOING:
            middle = base + h2 * a
            move = accelerate(middle) - a
            move = solve(move.T).T if solve else move
            a += move
            change = h2 * float(np.linalg.norm(move))
            verdict, contraction = judge(sweep, change, previous, float(np.linalg.norm(middle)), contraction)
            sweep, previous = sweep + 1, change
        rate += dt * a
        base += dt * rate
        history[step % HISTORY] = a
    return base - dt / 2 * rate


def _row(name: str, store: Path, accelerate: Any, steps: int) -> Row:
    problem, catalog = make_problem(load_study(name)), read_catalog(store)
    dt, space, fields = problem.runs[0].timeline.step, problem.space, problem.equation.fields
    state = np.array([finished_array(catalog, catalog.runs[0].item, field)[200] for field in fields])
    d = -space.stiffness_rows(ALL) / space.weights(ALL)[0]
    u, rate = np.split(state.copy(), 2)
    if name == "kgz-2d":
        rate[-1] = d @ state[-1]
    lu = splu((sparse.eye_array(space.size) - dt**2 / 4 * d).tocsc(), "MMD_AT_PLUS_A").solve
    dynamics = problem.equation.dynamics({})
    peer = partial(midpoint, partial(accelerate, d))
    (ours, found), (sweeps, expected) = timed(
        lambda: next(solve_in_chunks(dynamics, space, Timeline(dt, 2, steps), state, 2))[: len(u), 1],
        lambda: peer(None, u, rate, dt, steps),
        repeats=3,
    )
    ((tenth, _),) = timed(lambda: peer(lu, u, rate, dt, steps // 10), repeats=1)
    gap = relative(found, expected)
    note = f"sweeps {sweeps:.3g} s, LU about {10 * tenth:.2g} s; {gap:.0e} apart"
    return against(
        f"full model, {name}, {steps} steps: SciPy sparse",
        ours,
        min(sweeps, 10 * tenth),
        note,
        must=4,
        agree=gap < 1e-11,
    )


def rows(folder: Path) -> Iterator[Row]:
    for name, accelerate, steps in (("sine-gordon-2d", sine_gordon, 1000), ("kgz-2d", kgz, 100)):
        yield _row(name, run_study(name, folder / f"{name}.zarr", until="sweep"), accelerate, steps)
