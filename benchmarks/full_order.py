"""The full models. The midpoint rule meets the same scheme, guess and stopping rule in SciPy sparse."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.leapfrog import grid_rows, matrix_rows, order_rows
from benchmarks.seismic import shot_rows
from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array
from liftrom.equations.kgz import kgz
from liftrom.equations.statement import Equation
from liftrom.equations.waves import waves
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, judge
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL
from liftrom.symbolic.expressions import parse_expression


def sine_gordon(d: Any, u: Array) -> Array:
    return (d @ u[0] - np.sin(u[0]))[None]


def zakharov(d: Any, u: Array) -> Array:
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


def _row(name: str, equation: Equation, space: Grid, start: list[Array], accelerate: Any, steps: int) -> Row:
    """On the grid of that bundled study, and from its state at t = 2."""
    dt = 0.01

    def ours(state: Array, count: int) -> Array:
        return next(solve_in_chunks(equation, space, {}, Timeline(dt, 2, count), state, 2))[:, 1]

    state = ours(np.array(start), 200)
    d = -space.stiffness_rows(ALL) / space.weights(ALL)[0]
    u, rate = np.split(state.copy(), 2)
    if not equation.second_order:
        rate[-1] = d @ state[-1]
    lu = splu((sparse.eye_array(space.size) - dt**2 / 4 * d).tocsc(), "MMD_AT_PLUS_A").solve
    peer = partial(midpoint, partial(accelerate, d))
    (own, found), (sweeps, expected) = timed(
        lambda: ours(state, steps)[: len(u)],
        lambda: peer(None, u, rate, dt, steps),
        repeats=3,
    )
    ((tenth, _),) = timed(lambda: peer(lu, u, rate, dt, steps // 10), repeats=1)
    gap = relative(found, expected)
    note = f"sweeps {sweeps:.3g} s, LU about {10 * tenth:.2g} s; {gap:.0e} apart"
    return against(
        f"midpoint, {name}, {steps} steps: SciPy sparse",
        own,
        min(sweeps, 10 * tenth),
        note,
        must=4,
        agree=gap < 1e-11,
    )


def _square(reach: float, points: int) -> tuple[Grid, Array, Array]:
    grid = Grid((Axis(-reach, reach, points, "periodic"),) * 2)
    return grid, grid.coordinates(ALL)["x"], grid.coordinates(ALL)["y"]


def rows(folder: Path) -> Iterator[Row]:
    grid, x, y = _square(7, 100)
    ring, equation = 4 * np.arctan(np.exp(3 - np.hypot(x, y))), waves(parse_expression("1 - cos(q)", None))
    yield _row("sine-gordon-2d", equation, grid, [ring, 0 * x], sine_gordon, 1000)
    grid, x, y = _square(20, 400)
    with np.errstate(over="ignore"):
        humps = 1 / np.cosh((x - 2) ** 2 + y**2) + 1 / np.cosh(x**2 + (y - 2) ** 2)
    yield _row("kgz-2d", kgz(), grid, [humps, 0 * x, humps, 0 * x, 0 * x, 0 * x], zakharov, 100)
    yield from grid_rows()
    yield from order_rows()
    yield from shot_rows()
    yield from matrix_rows()
