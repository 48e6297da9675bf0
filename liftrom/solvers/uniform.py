"""The midpoint rule where nothing varies over a grid: by stencil sweeps, or by fast transforms."""

from dataclasses import dataclass

import numpy as np
from sympy import Expr, S

from liftrom.arrays import Array, Point, spans
from liftrom.equations.system import TIME
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, STALLED, judge
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.midpoint_grid import SLOTS, SweptGrid, march
from liftrom.kernels.pointwise import Pointwise
from liftrom.solvers.derivation import DiscreteEquation, once
from liftrom.solvers.scheme import FullRun, FullStepper, negligible
from liftrom.spaces.forms import MASS, STIFFNESS, WEIGHTS
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, Space, places_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import summands

_SWEEPS_UP_TO = 2.0
"""dt²/4 times the largest eigenvalue. Here a sweep halves the error; beyond, a fast transform wins."""


@dataclass(frozen=True)
class Dynamics:
    """u_i'' = speed_squared × Δ z_i(u) - f_i(u), at one parameter point.

    The state lists the u_i, then their rates. If `integrated`, its last field is the time integral
    of the last z, whose Laplacian is that rate.
    """

    function: Pointwise
    """The map u ↦ (z, f)."""
    point: Point
    speed_squared: float
    linear_force: float
    """The coefficient of u_i in f_i. It only speeds up the iteration."""
    integrated: bool = False


def _is_uniform(discrete: DiscreteEquation) -> bool:
    """Whether every term of the system is one that `Dynamics` holds, but for its speeds."""
    equation, system, space = discrete.equation, discrete.system, discrete.space
    if not isinstance(space, Grid) or space.symmetry or equation.slopes or system.inertia:
        return False
    if space.order != 2 or any(any(axis.on_ends) for axis in space.axes):
        return False
    *others, last = equation.pairs
    curvature = equation.potential.diff(symbol(last.position), 2)
    terms = [term for rate in system.rates.values() for term in rate]
    return (
        all(pair.velocity for pair in others)
        and (last.velocity or -last.scale * curvature == 1)
        and all(term.form in (MASS, WEIGHTS, STIFFNESS) and not term.supplies for term in terms)
        and set(equation.gradients) == {p.position if p.velocity else p.momentum for p in equation.pairs}
        and not names_in(equation.potential, *equation.gradients.values())
        & {*places_of(space), TIME, *(pair.momentum for pair in equation.pairs)}
    )


@once
def _derived(discrete: DiscreteEquation) -> tuple[Pointwise, list[Expr], Expr] | None:
    """The function, each field's speed squared, and the linear force.

    A pair without a velocity has u' = -scale × gradient × Δ momentum, and z is the momentum's rate.
    """
    if not _is_uniform(discrete):
        return None
    equation, z, f, speeds = discrete.equation, [], [], []
    for pair in equation.pairs:
        u, force = symbol(pair.position), pair.scale * equation.potential.diff(symbol(pair.position))
        gradient = equation.gradients[pair.position] if pair.velocity else -equation.gradients[pair.momentum]
        speeds.append(pair.scale * gradient)
        z.append(u if pair.velocity else -force)
        f.append(force if pair.velocity else S.Zero)
    names = tuple(pair.position for pair in equation.pairs)
    square = sum(c for c, function in summands(f[0], names) if function == symbol(names[0])) + S.Zero
    return Pointwise(names, (*z, *f)), speeds, square if equation.second_order else S.Zero


def dynamics_of(run: FullRun) -> Dynamics | None:
    """The run's dynamics, or None unless this file serves it."""
    if not (derived := _derived(run.discrete)) or not isinstance(grid := run.space, Grid):
        return None
    function, speeds, square = derived
    speed, *others = {float(evaluate(speed, run.point)) for speed in speeds}
    transforms = all(len(set(axis.ends)) == 1 for axis in grid.axes)
    if others or speed < 0 or not (transforms or sweeps_suffice(grid, speed, run.dt)):
        return None
    linear_force = float(evaluate(square, run.point))
    return Dynamics(function, run.point, speed, linear_force, integrated=not run.equation.second_order)


class _Sweeps:
    """Compiled sweeps, for grids and steps at which the step's matrix is near the identity."""

    def __init__(
        self, dynamics: Dynamics, grid: Grid, run: FullRun, u: Array, rate: Array, state: Array
    ) -> None:
        dt, self.first_step = run.dt, run.first_step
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
        self.swept = SweptGrid(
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
            floor=negligible(state) / dt**2,
        )

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        saves = ((self.first_step + self.steps) // every + shift + 1, stop // every + shift + 1)
        self.steps += march(self.swept, self.steps, every, out, *saves)
        return self.first_step + self.steps


class _Solves:
    """The same iteration, with the linear part solved exactly: by fast transforms."""

    def __init__(
        self, dynamics: Dynamics, space: Grid, run: FullRun, u: Array, rate: Array, state: Array
    ) -> None:
        dt, self.first_step = run.dt, run.first_step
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

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        while self.first_step + self.steps < stop and all(self._step() for _ in range(every)):
            save = (self.first_step + self.steps) // every + shift
            out[:, save] = np.concatenate([self.base - self.dt / 2 * self.rate, self.rate])
            if self.dynamics.integrated:
                out[-1, save] = self.integral
        return self.first_step + self.steps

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


def sweeps_suffice(space: Space, speed_squared: float, dt: float) -> bool:
    if not isinstance(space, Grid):
        return False
    return dt**2 * speed_squared * sum(axis.spacing**-2 for axis in space.axes) <= _SWEEPS_UP_TO


def uniform_stepper(dynamics: Dynamics, run: FullRun, state: Array) -> FullStepper:
    grid, floor = run.space, negligible(state)
    assert isinstance(grid, Grid)
    u, rate = np.split(state.copy() if dynamics.integrated else state, 2)
    if dynamics.integrated:
        # In blocks, since the whole stencil as a matrix would outweigh the state.
        for rows in spans(grid.size, 2**18):
            laplacian = -(grid.stiffness_rows(rows) @ state[-1]) / grid.weights(rows)
            rate[-1, rows] = dynamics.speed_squared * np.where(abs(laplacian) < floor, 0.0, laplacian)
    kind = _Sweeps if sweeps_suffice(grid, dynamics.speed_squared, run.dt) else _Solves
    return kind(dynamics, grid, run, u, rate, state)
