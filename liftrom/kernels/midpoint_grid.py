"""The compiled midpoint rule on a grid, for u_i'' = c Δ z_i(u) - f_i(u).

With h = dt/2 and b = u + h u', a step finds the acceleration a at the midpoint b + h² a, by sweeps.
Then u' += dt a and b += dt u'. A sweep reads b and a once: z and f live in a window of a few slabs
(rows in 2D, planes in 3D) that stays in the cache.
"""

import math
from typing import NamedTuple

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, STALLED, judge
from liftrom.kernels.lanes import LANES, Pointer, at, first, flushed, load, splat, store, total
from liftrom.kernels.pointwise import call_pointwise

# Slots of the window: three in rotation, the two end slabs as they were before the sweep, and zeros.
_FIRST, _LAST, _ZERO, SLOTS = 3, 4, 5, 6
_EXTRAPOLATION = tuple(map(tuple, EXTRAPOLATION))


class SweptGrid(NamedTuple):
    """Fields are (slabs, rows, components, width), with the last axis padded from `length`."""

    base: Array
    rate: Array
    accelerations: Array
    """The accelerations of the last HISTORY steps, in rotation."""
    integral: Array
    """The time integral of the last component's z, (slabs, rows, width); empty if it is not wanted."""
    window: Array
    """(SLOTS, rows, 2 × components, stride): z, then f. A row starts at LANES, after its ghost."""
    midpoint: Array
    """(components, stride)"""
    inside: Array
    """(width,): one at the nodes, zero in the padding."""
    ghosts: Indices
    """(3, 2), as Axis.ghosts."""
    couplings: tuple[float, float, float]
    """c / spacing² along each axis."""
    length: int
    function: int
    parameters: Array
    dt: float
    damping: float
    floor: float
    """Smaller accelerations are zero. Far from a pulse they would be subnormal, which is very slow."""


@part
def _evaluate_row(s: SweptGrid, acceleration: Pointer, row: int, out: Pointer) -> float:
    """z and f at the midpoint, into `out`. Returns the midpoint's squared norm."""
    components, width = s.base.shape[2:]
    stride, squares = s.midpoint.shape[1], splat(0.0)
    base, midpoint, h2 = first(s.base), first(s.midpoint), splat(s.dt * s.dt / 4)
    for component in range(components):
        start = (row * components + component) * width
        for k in range(0, width, LANES):
            value = load(base, start + k) + h2 * load(acceleration, start + k)
            store(midpoint, component * stride + k, value)
            squares += value * value
    call_pointwise(s.function, midpoint, out, first(s.parameters), stride, s.length)
    for component in range(components):
        z = at(out, component * stride)
        z[-1] = z[s.ghosts[2, 0]] if s.ghosts[2, 0] >= 0 else 0.0
        z[s.length] = z[s.ghosts[2, 1]] if s.ghosts[2, 1] >= 0 else 0.0
    return total(squares)


@inlined
def _window_row(s: SweptGrid, slot: int, row: int) -> Pointer:
    _, rows, channels, stride = s.window.shape
    slot, row = (slot, row) if row >= 0 else (_ZERO, 0)
    return at(first(s.window), (slot * rows + row) * channels * stride + LANES)


@inlined
def _slot(slab: int, slabs: int) -> int:
    return _ZERO if slab < 0 else _FIRST if slab == 0 else _LAST if slab == slabs - 1 else slab % 3


@inlined
def _neighbours(s: SweptGrid, axis: int, index: int) -> tuple[int, int]:
    before = index - 1 if index > 0 else s.ghosts[axis, 0]
    return before, index + 1 if index + 1 < s.base.shape[axis] else s.ghosts[axis, 1]


@inlined
def _evaluate_slab(s: SweptGrid, acceleration: Pointer, slab: int) -> float:
    slabs, rows = s.base.shape[:2]
    squares = 0.0
    for row in range(rows):
        squares += _evaluate_row(s, acceleration, slab * rows + row, _window_row(s, _slot(slab, slabs), row))
    return squares


@part
def _relax_row(s: SweptGrid, acceleration: Pointer, slab: int, row: int) -> float:
    """Move the acceleration towards c Δ z - f. Returns the squared norm of the move."""
    slabs, rows, components, width = s.base.shape
    stride, slot, inside = s.midpoint.shape[1], _slot(slab, slabs), first(s.inside)
    (back, front), (below, above) = _neighbours(s, 0, slab), _neighbours(s, 1, row)
    z = _window_row(s, slot, row)
    z_back, z_front = _window_row(s, _slot(back, slabs), row), _window_row(s, _slot(front, slabs), row)
    z_below, z_above = _window_row(s, slot, below), _window_row(s, slot, above)
    across, between, along = splat(s.couplings[0]), splat(s.couplings[1]), splat(s.couplings[2])
    damping, floor, squares = splat(s.damping), splat(s.floor), splat(0.0)
    for component in range(components):
        a = at(acceleration, ((slab * rows + row) * components + component) * width)
        for k in range(0, width, LANES):
            i = component * stride + k
            twice = load(z, i) + load(z, i)
            wanted = along * (load(z, i - 1) + load(z, i + 1) - twice) - load(z, i + components * stride)
            wanted += across * (load(z_back, i) + load(z_front, i) - twice)
            if rows > 1:
                wanted += between * (load(z_below, i) + load(z_above, i) - twice)
            move = damping * load(inside, k) * (wanted - load(a, k))
            store(a, k, flushed(load(a, k) + move, floor))
            squares += move * move
    return total(squares)


@part
def _sweep(s: SweptGrid, acceleration: Pointer) -> tuple[float, float]:
    """One damped Jacobi sweep, in place. Returns the norms of the midpoint's change and of the midpoint."""
    slabs, rows = s.base.shape[:2]
    change, size = 0.0, _evaluate_slab(s, acceleration, 0)
    if slabs > 1:
        size += _evaluate_slab(s, acceleration, slabs - 1)
    for slab in range(slabs):
        if slab + 2 < slabs:
            size += _evaluate_slab(s, acceleration, slab + 1)
        for row in range(rows):
            change += _relax_row(s, acceleration, slab, row)
    return s.dt * s.dt / 4 * math.sqrt(change), math.sqrt(size)


@inlined
def _acceleration(s: SweptGrid, step: int) -> Pointer:
    return at(first(s.accelerations), step % HISTORY * s.base.size)


@part
def _finish_step(s: SweptGrid, step: int) -> None:
    """Advance the state, and put the next step's first guess in place of the oldest acceleration."""
    slabs, rows, components, width = s.base.shape
    base, rate, integral, dt = first(s.base), first(s.rate), first(s.integral), splat(s.dt)
    a0, a1 = _acceleration(s, step), _acceleration(s, step - 1)
    a2, a3 = _acceleration(s, step - 2), _acceleration(s, step - 3)
    w0, w1, w2, w3 = _EXTRAPOLATION[min(step + 1, HISTORY)]
    for row in range(slabs * rows):
        if s.integral.size:
            _evaluate_row(s, a0, row, _window_row(s, 0, 0))
            z = at(_window_row(s, 0, 0), (components - 1) * s.midpoint.shape[1])
            for k in range(0, width, LANES):
                store(integral, row * width + k, load(integral, row * width + k) + dt * load(z, k))
        for i in range(row * components * width, (row + 1) * components * width, LANES):
            new_rate = load(rate, i) + dt * load(a0, i)
            store(rate, i, new_rate)
            store(base, i, load(base, i) + dt * new_rate)
            recent = splat(w0) * load(a0, i) + splat(w1) * load(a1, i)
            store(a3, i, recent + splat(w2) * load(a2, i) + splat(w3) * load(a3, i))


@part
def _save(s: SweptGrid, out: Pointer, stride: int) -> None:
    """Write u, then u' or the integral, for each component. The fields of `out` lie `stride` apart."""
    slabs, rows, components, width = s.base.shape
    h = s.dt / 2
    for row in range(slabs * rows):
        for component in range(components):
            base = at(first(s.base), (row * components + component) * width)
            rate = second = at(first(s.rate), (row * components + component) * width)
            if s.integral.size and component == components - 1:
                second = at(first(s.integral), row * width)
            position = at(out, component * stride + row * s.length)
            for k in range(s.length):
                position[k] = base[k] - h * rate[k]
            for k in range(s.length):
                position[components * stride + k] = second[k]


@kernel
def march(s: SweptGrid, first_step: int, save_every: int, out: Array, first_save: int, stop: int) -> int:
    """Fill out[:, first_save:stop] of (fields, times, nodes). Returns how many steps converged."""
    step, rate = first_step, 1.0
    for save in range(first_save, stop):
        for _ in range(save_every):
            verdict, sweep, previous = GOING, 0, 0.0
            while verdict == GOING:
                change, size = _sweep(s, _acceleration(s, step))
                verdict, rate = judge(sweep, change, previous, size, rate)
                sweep, previous = sweep + 1, change
            if verdict == STALLED:
                return step - first_step
            _finish_step(s, step)
            step += 1
        _save(s, at(first(out), save * out.shape[2]), out.shape[1] * out.shape[2])
    return step - first_step
