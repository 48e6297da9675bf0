"""Leapfrog against a plain loop and against Devito, and matrices against the same problem on a grid.

The equation is q_tt = Δq - q - mu q³ between Dirichlet ends. Our times include setting up each run.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numba
import numpy as np

from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array
from liftrom.equations.waves import waves
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import checked_mesh
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.expressions import parse_expression

EQUATION, MU = waves(parse_expression("q^2/2 + mu*q^4/4", None)), 0.8


def our_run(space: Space, q: Array, dt: float, steps: int, scheme: str = "leapfrog") -> Callable[[], Array]:
    timeline, state = Timeline(dt, 2, steps, scheme=scheme), np.stack([q.ravel(), np.zeros(q.size)])
    solve = partial(solve_in_chunks, EQUATION, space, {"mu": MU}, timeline, state, 2)
    return lambda: next(solve())[0, 1].reshape(q.shape)


@numba.njit(fastmath=True)
def _plain_step(q: Array, other: Array, h: float, dt: float, mu: float) -> None:
    coupling, dt2 = 1 / h**2, dt**2
    for i in range(1, q.shape[0] - 1):
        for j in range(1, q.shape[1] - 1):
            u = q[i, j]
            laplacian = coupling * (q[i - 1, j] + q[i + 1, j] + q[i, j - 1] + q[i, j + 1] - 4 * u)
            other[i, j] = 2 * u - other[i, j] + dt2 * (laplacian - u - mu * u**3)


@numba.njit
def plain(start: Array, h: float, dt: float, steps: int) -> Array:
    """`start` has a border of zeros."""
    q, before = start.copy(), start.copy()
    _plain_step(q, before, h, dt / np.sqrt(2), MU)  # From rest, the step before is like the next.
    for _ in range(steps):
        _plain_step(q, before, h, dt, MU)
        q, before = before, q
    return q[1:-1, 1:-1]


def quiet_devito() -> Any:
    """Devito, set to plain C on one thread."""
    import devito  # Only here, since importing it runs the C compiler.

    devito.configuration["log-level"], devito.configuration["language"] = "ERROR", "C"
    return devito


def devito_run(grid: Grid, q: Array, dt: float, steps: int) -> Callable[[], Array]:
    """The run with two time buffers, which is faster than Devito's default of three."""
    devito, n = quiet_devito(), len(q)
    box = devito.Grid((n, n), extent=((n - 1) * grid.axes[0].spacing,) * 2, dtype=np.float64)
    # Its halo stays zero, which at order 2 makes the ends Dirichlet ones.
    u = devito.TimeFunction(name="u", grid=box, time_order=2, space_order=grid.order, save=devito.Buffer(2))
    update = devito.Eq(u.forward, 2 * u - u.backward + dt**2 * (u.laplace - u - MU * u**3))
    operator, first = devito.Operator([update], subs=box.spacing_map), our_run(grid, q, dt, 1)().copy()

    def run() -> Array:
        u.data[0], u.data[1] = q, first
        operator.apply(time_m=1, time_M=steps - 1)
        return np.asarray(u.data[steps % 2])

    return run


def _row(
    work: str, own: tuple[float, Array], peer: tuple[float, Array], must: float, within: float = 1e-9
) -> Row:
    gap = relative(own[1], peer[1])
    return against(work, own[0], peer[0], f"{gap:.0e} apart", must=must, agree=gap < within)


def _pulse(points: int, axes: int) -> tuple[Grid, Array]:
    """Its tails stay far above the subnormal numbers, which would slow the plain loop."""
    grid = Grid((Axis(-10, 10, points, "dirichlet"),) * axes)
    return grid, 2 / np.cosh(np.sqrt(sum(x**2 for x in grid.coordinates(ALL).values()))).reshape(grid.shape)


def grid_rows() -> Iterator[Row]:
    for points, steps in ((100, 5000), (400, 1000), (1000, 500)):
        grid, q = _pulse(points, 2)
        h = grid.axes[0].spacing
        arguments = (np.pad(q, 1), h, h / 2, steps)
        peers = {"a plain numba loop": (partial(plain, *arguments), 1.2)}
        peers |= {"Devito": (devito_run(grid, q, h / 2, steps), 0.7)} if points > 100 else {}
        own, *others = timed(
            our_run(grid, q, h / 2, steps), *(peer for peer, _ in peers.values()), repeats=15
        )
        for (name, (_, must)), other in zip(peers.items(), others, strict=True):
            yield _row(f"leapfrog, {points}², {steps} steps: {name}", own, other, must)


def order_rows() -> Iterator[Row]:
    """The pulse stays clear of the ends, beyond which Devito takes zeros and liftrom a mirror image.

    Devito rounds the weights of these orders to nine digits, so the two agree less closely than at order 2.
    """
    for order, (points, steps) in product((4, 8), ((400, 1000), (1000, 500))):
        grid, dt = replace(_pulse(points, 2)[0], order=order), 2 / steps
        q = 2 * np.exp(-sum(x**2 for x in grid.coordinates(ALL).values()) / 2).reshape(grid.shape)
        own, peer = timed(our_run(grid, q, dt, steps), devito_run(grid, q, dt, steps), repeats=15)
        yield _row(f"leapfrog of order {order}, {points}², {steps} steps: Devito", own, peer, 1, within=1e-5)


def matrix_rows() -> Iterator[Row]:
    grid, q = _pulse(1000, 1)
    mesh = checked_mesh(grid.stiffness_rows(ALL), grid.mass_rows(ALL))
    for scheme in ("midpoint", "leapfrog"):
        runs = (our_run(space, q, grid.axes[0].spacing / 2, 5000, scheme) for space in (mesh, grid))
        own, peer = timed(*runs, repeats=15)
        yield _row(f"[matrices], 1000 nodes, 5000 steps, {scheme}: the same on a grid", own, peer, 0.2)
