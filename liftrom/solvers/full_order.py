"""The full-order model: the implicit midpoint rule, iterated to round-off."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sympy import S

from liftrom.arrays import Array, Point, spans
from liftrom.equations.statement import Equation
from liftrom.errors import LiftromError
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, STALLED, judge
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.pointwise import Pointwise
from liftrom.kernels.sweeps import SLOTS, Stencil, march
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol
from liftrom.symbolic.separation import summands

_SWEEPS_UP_TO = 2.0
"""dt²/4 times the largest eigenvalue. Here a sweep halves the error; beyond, a fast transform wins."""


class StepFailed(LiftromError):
    """The full model's implicit step has no solution that the iteration can find."""


@dataclass(frozen=True)
class Dynamics:
    """u_i'' = speed_squared × Δ z_i(u) - f_i(u), at one parameter point.

    The state lists the u_i, then their rates. If `integrated`, its last field is the time integral
    of the last z, whose Laplacian is that rate.
    """

    function: Pointwise
    """u ↦ (z, f)"""
    point: Point
    speed_squared: float
    linear_force: float
    """The coefficient of u_i in f_i. It only speeds up the iteration."""
    integrated: bool = False


def dynamics_of(equation: Equation, point: Point) -> Dynamics:
    """A pair without a velocity has u' = -scale × gradient × Δ momentum, so that z is the potential's slope."""
    z, f, speeds = [], [], []
    for pair in equation.pairs:
        u, slope = symbol(pair.position), equation.potential.diff(symbol(pair.position))
        speeds.append(
            equation.gradients[pair.position if pair.velocity else pair.momentum]
            * pair.scale ** (2 - pair.velocity)
        )
        z.append(u if pair.velocity else slope)
        f.append(pair.scale * slope if pair.velocity else S.Zero)
    names = tuple(pair.position for pair in equation.pairs)
    square = sum(c for c, function in summands(f[0], names) if function == symbol(names[0])) + S.Zero
    return Dynamics(
        Pointwise(names, (*z, *f)),
        point,
        float(evaluate(speeds[0], point)),
        float(evaluate(square, point)) if equation.second_order else 0.0,
        integrated=not equation.second_order,
    )


def working_memory(equation: Equation, space: Space, point: Point, timeline: Timeline) -> float:
    """Bytes, for one run, without its snapshots."""
    matrices = 0 if sweeps_suffice(space, dynamics_of(equation, point).speed_squared, timeline.step) else 60
    return 8.0 * space.size * (len(equation.fields) * (HISTORY + 8) / 2 + matrices)


class _Sweeps:
    """Compiled sweeps, for grids and steps at which the step's matrix is near the identity."""

    def __init__(
        self, dynamics: Dynamics, grid: Grid, dt: float, u: Array, rate: Array, state: Array
    ) -> None:
        places = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}[len(grid.axes)]
        shape = [1, 1, 1]
        ghosts = np.zeros((3, 2), np.int64)
        couplings = [0.0, 0.0, 0.0]
        for place, axis in zip(places, grid.axes, strict=True):
            shape[place], ghosts[place] = axis.points, axis.ghosts
            couplings[place] = dynamics.speed_squared / axis.spacing**2
        slabs, rows, length = shape
        width, components = padded(length), len(u)

        def laid_out(fields: Array) -> Array:
            array = aligned_zeros(slabs, rows, len(fields), width)
            array[..., :length] = np.moveaxis(fields.reshape(len(fields), *shape), 0, 2)
            return array

        inside = aligned_zeros(width)
        inside[:length] = 1
        # Damping centres the spectrum. At small steps it would only slow the smooth modes, which dominate.
        spread = dt**2 * sum(couplings)
        centre = dt**2 / 4 * max(dynamics.linear_force, 0) + (spread / 2 if spread > 0.05 else 0)
        self.steps = 0
        self.stencil = Stencil(
            base=laid_out(u + dt / 2 * rate),
            rate=laid_out(rate),
            accelerations=aligned_zeros(HISTORY, slabs, rows, components, width),
            integral=laid_out(state[-1:] if dynamics.integrated else state[:0]),
            window=aligned_zeros(SLOTS, rows, 2 * components, width + 2 * LANES),
            midpoint=aligned_zeros(components, width + 2 * LANES),
            inside=inside,
            ghosts=ghosts,
            couplings=(couplings[0], couplings[1], couplings[2]),
            length=length,
            function=dynamics.function.address,
            parameters=dynamics.function.values(dynamics.point),
            dt=float(dt),
            damping=1 / (1 + centre),
            floor=_negligible(state) / dt**2,
        )

    def fill(self, out: Array, first: int, stop: int, save_every: int) -> None:
        self.steps += march(self.stencil, self.steps, save_every, out, first, stop)


class _Solves:
    """The same iteration, with the linear part solved exactly: by fast transforms or one factorisation."""

    def __init__(
        self, dynamics: Dynamics, space: Space, dt: float, u: Array, rate: Array, state: Array
    ) -> None:
        self.dynamics, self.dt, self.steps, self.contraction = dynamics, dt, 0, 1.0
        _ = dynamics.function.address, judge(0, 0.0, 0.0, 0.0, 1.0)  # Compiled before any step is timed.
        self.mass, self.weights = space.mass_rows(ALL), space.weights(ALL)
        self.stiffness = dynamics.speed_squared * space.stiffness_rows(ALL)
        h2 = dt**2 / 4
        self.solve = space.solver(1, h2 * dynamics.speed_squared, h2 * max(dynamics.linear_force, 0))
        self.base = u + dt / 2 * rate
        self.rate = rate.copy()
        self.integral = state[-1].copy()
        self.history = [np.zeros_like(u)] * HISTORY

    def fill(self, out: Array, first: int, stop: int, save_every: int) -> None:
        for save in range(first, stop):
            if not all(self._step() for _ in range(save_every)):
                return
            out[:, save] = np.concatenate([self.base - self.dt / 2 * self.rate, self.rate])
            if self.dynamics.integrated:
                out[-1, save] = self.integral

    def _z_and_f(self, midpoint: Array) -> list[Array]:
        return np.split(self.dynamics.function(midpoint, self.dynamics.point), 2)

    @np.errstate(all="ignore")
    def _step(self) -> bool:
        h2, verdict, sweep, previous = self.dt**2 / 4, GOING, 0, 0.0
        acceleration = np.tensordot(EXTRAPOLATION[min(self.steps, HISTORY)], self.history, 1)
        while verdict == GOING:
            midpoint = self.base + h2 * acceleration
            z, f = self._z_and_f(midpoint)
            residual = (self.stiffness @ z.T + self.mass @ acceleration.T).T + self.weights * f
            move = np.array([self.solve(component) for component in residual])
            acceleration -= move
            change, size = h2 * float(np.linalg.norm(move)), float(np.linalg.norm(midpoint))
            verdict, self.contraction = judge(sweep, change, previous, size, self.contraction)
            sweep, previous = sweep + 1, change
        if verdict == STALLED:
            return False
        if self.dynamics.integrated:
            self.integral += self.dt * self._z_and_f(self.base + h2 * acceleration)[0][-1]
        self.rate += self.dt * acceleration
        self.base += self.dt * self.rate
        self.history = [acceleration, *self.history[:-1]]
        self.steps += 1
        return True


def _negligible(state: Array) -> float:
    """Far below round-off, and yet large enough that its low powers are not subnormal."""
    return 1e-50 * float(max(state.max(), -state.min()))


def sweeps_suffice(space: Space, speed_squared: float, dt: float) -> bool:
    if not isinstance(space, Grid):
        return False
    return dt**2 * speed_squared * sum(axis.spacing**-2 for axis in space.axes) <= _SWEEPS_UP_TO


def _stepper(dynamics: Dynamics, space: Space, dt: float, state: Array) -> _Sweeps | _Solves:
    u, rate = np.split(np.where(abs(state) < _negligible(state), 0.0, state), 2)
    if dynamics.integrated:
        # In blocks, since the whole stencil as a matrix would outweigh the state.
        for rows in spans(space.size, 2**18):
            laplacian = -(space.stiffness_rows(rows) @ state[-1]) / space.weights(rows)
            rate[-1, rows] = np.where(abs(laplacian) < _negligible(state), 0.0, laplacian)
    if isinstance(space, Grid) and sweeps_suffice(space, dynamics.speed_squared, dt):
        return _Sweeps(dynamics, space, dt, u, rate, state)
    return _Solves(dynamics, space, dt, u, rate, state)


def solve_in_chunks(
    equation: Equation,
    space: Space,
    point: Point,
    timeline: Timeline,
    state: Array,
    chunk: int,
    done: int = 0,
) -> Iterator[Array]:
    """The snapshots from number `done` on, as (fields, times, nodes), `chunk` times at once.

    `state` is (fields, nodes): the start, or the last snapshot done. Each chunk overwrites the one before.
    """
    state = np.asarray(state)
    stepper = _stepper(dynamics_of(equation, point), space, timeline.step, state)
    buffer = np.zeros((len(state), min(chunk, timeline.count), space.size))
    buffer[:, 0] = np.where(abs(state) < _negligible(state), 0.0, state)
    stepper.fill(buffer, 0, 0, 1)  # Compile now, so that timing the chunks times only the steps.
    return _chunks(stepper, timeline, buffer, chunk, done)


def _chunks(
    stepper: _Sweeps | _Solves, timeline: Timeline, buffer: Array, chunk: int, done: int
) -> Iterator[Array]:
    steps_before = max(done - 1, 0) * timeline.save_every
    for start in range(done, timeline.count, chunk):
        count = min(chunk, timeline.count - start)
        stepper.fill(buffer, int(start == 0), count, timeline.save_every)
        if (steps := steps_before + stepper.steps) < (start + count - 1) * timeline.save_every:
            raise StepFailed(
                f"the implicit step of the full model did not converge at t = "
                f"{timeline.start + steps * timeline.step:.6g}. Try a smaller step than {timeline.step:g}, "
                f"such as {timeline.step / 4:g}. If it fails at the same time, the solution itself blows up."
            )
        yield buffer[:, :count]
