"""The time loop of the cubature method, with V summed over a few sites and s = √(2(V + C)) as a variable.

The state y holds the positions and then the momenta. With γ = ∇V/√(2(V + C)), a step moves y by 2d, where
d = G y + g + H (f + s̄ γ), f is minus the load, and s̄ = s + γ·d. G and H hold the solved linear part.
Only the change σ of s is kept, so that a large C costs no digits.
"""

import math
from typing import NamedTuple

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.lanes import LANES, Pointer, at, first, load, splat, store
from liftrom.kernels.machine import BLOWN_UP
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.products import add_combination, dot

SUPPLIED, LAST_SUPPLIED, AUXILIARY, GAP = range(4)
"""The head of a record, which the state follows."""
FUNCTION, PARAMETERS, CLOCK, VALUES, OUTPUTS, WIDTH, COUNT, DATA, READINGS, FIRST_READING = range(10)
"""A row of `sums` or `drives`: a function, its parameters and time in a slot, and its inputs and outputs."""
WORK = 10
"""Vectors of the state's size at the head of a slot: y, g, f, the last three responses, and scratch."""


class Cubature(NamedTuple):
    size: int
    reach: int
    """How much of the state V depends on."""
    modes: int
    operators: Array
    """(1 or points, 3, ...): G, H, and the damping. Each is dense, or the diagonals of its four blocks."""
    dense: bool
    sums: Indices
    """DATA is where the weights lie among the constants. The outputs are V, ∂V/∂t if timed, and ∇V."""
    readings: Indices
    """For each: its field in y, and among the constants its offsets, its rows and their weighted transpose."""
    drives: Indices
    """DATA is where the operator lies in the slot."""
    constants: Array
    exchanges: bool
    staggered: bool
    dt: float
    start: float
    """The time of the first step's forces."""


@inlined
def _apply(c: Cubature, out: Pointer, base: Pointer, operator: Pointer, x: Pointer, rows: int) -> None:
    """out = base + operator × x, where x is zero beyond `rows`."""
    if c.dense:
        add_combination(out, base, 1.0, operator, x, rows, c.size)
        return
    half = c.size // 2
    for j in range(0, half, LANES):
        q, p = load(x, j), load(x, half + j)
        store(out, j, load(base, j) + load(operator, j) * q + load(operator, 2 * half + j) * p)
        store(
            out,
            half + j,
            load(base, half + j) + load(operator, half + j) * q + load(operator, 3 * half + j) * p,
        )


@inlined
def _call(table: Indices, row: int, slot: Pointer, time: float) -> Pointer:
    if table[row, CLOCK] >= 0:
        slot[table[row, CLOCK]] = time
    out, width = at(slot, table[row, OUTPUTS]), table[row, WIDTH]
    call_pointwise(
        table[row, FUNCTION],
        at(slot, table[row, VALUES]),
        out,
        at(slot, table[row, PARAMETERS]),
        width,
        table[row, COUNT],
    )
    return out


@inlined
def _potential(c: Cubature, slot: Pointer, y: Pointer, gradient: Pointer, time: float) -> tuple[float, float]:
    """V and ∂V/∂t. ∇V is added to `gradient`."""
    constants, potential, rate, field_width = first(c.constants), 0.0, 0.0, -(-c.modes // LANES) * LANES
    for row in range(len(c.sums)):
        width, readings, lead = c.sums[row, WIDTH], c.sums[row, READINGS], c.sums[row, FIRST_READING]
        for k in range(readings):
            values, field = at(slot, c.sums[row, VALUES] + k * width), at(y, c.readings[lead + k, 0])
            offsets, rows = at(constants, c.readings[lead + k, 1]), at(constants, c.readings[lead + k, 2])
            add_combination(values, offsets, 1.0, rows, field, c.modes, width)
        out, weights = _call(c.sums, row, slot, time), at(constants, c.sums[row, DATA])
        potential += dot(out, weights, width)
        if c.sums[row, CLOCK] >= 0:
            out = at(out, width)
            rate += dot(out, weights, width)
        for k in range(readings):
            field, back = at(gradient, c.readings[lead + k, 0]), at(constants, c.readings[lead + k, 3])
            add_combination(
                field, field, 1.0, back, at(out, (k + 1) * width), c.sums[row, COUNT], field_width
            )
    return potential, rate


@inlined
def _add(out: Pointer, base: Pointer, scale: float, x: Pointer, size: int) -> None:
    for j in range(0, size, LANES):
        store(out, j, load(base, j) + splat(scale) * load(x, j))


@part
def _march(
    c: Cubature,
    operators: Pointer,
    slot: Pointer,
    scalars: Pointer,
    save_every: int,
    out: Pointer,
    saves: int,
) -> int:
    """Returns how many steps were good."""
    size, half, each, h = c.size, c.size // 2, c.operators.shape[2], c.dt / 2
    y, constant, steady = slot, at(slot, size), at(slot, 2 * size)
    last, before, oldest = at(slot, 3 * size), at(slot, 4 * size), at(slot, 5 * size)
    d, ahead, gradient, zero = at(slot, 6 * size), at(slot, 7 * size), at(slot, 8 * size), at(slot, 9 * size)
    force, response = at(slot, WORK * size), at(operators, each)
    root_0, potential_0, sigma = scalars[0], scalars[1], scalars[2]
    supplied, gain, gap, limit, until_save = 0.0, 0.0, 0.0, math.inf, save_every
    moved = half * c.staggered
    record, steps = LANES + size + moved, (saves - 1) * save_every + c.staggered
    if c.staggered:
        until_save = 1
    else:
        _add(out, zero, 0.0, zero, LANES)
        _add(at(out, LANES), y, 0.0, zero, size)
        out = at(out, record)
    for step in range(steps):
        time = c.start + step * c.dt
        _apply(c, d, constant, operators, y, size)
        if len(c.drives):
            _add(force, zero, 0.0, zero, half)
            for row in range(len(c.drives)):
                values = _call(c.drives, row, slot, time)
                add_combination(
                    force, force, 1.0, at(slot, c.drives[row, DATA]), values, c.drives[row, COUNT], half
                )
            _apply(c, d, d, response, force, half)
        if not c.staggered:
            a, b, e = (3.0, -3.0, 1.0) if step > 2 else (2.0, -1.0, 0.0) if step == 2 else (1.0, 0.0, 0.0)
            for j in range(0, c.reach, LANES):
                guess = splat(a) * load(last, j) + splat(b) * load(before, j) + splat(e) * load(oldest, j)
                store(ahead, j, load(y, j) + load(d, j) + guess)
        for j in range(0, c.reach, LANES):
            store(gradient, j, splat(0.0))
        potential, rate = _potential(c, slot, y if c.staggered else ahead, gradient, time)
        square = root_0 * root_0 + 2 * (potential - potential_0)
        root = math.sqrt(square)
        last, before, oldest = oldest, last, before
        _apply(c, last, zero, response, gradient, c.reach)
        # s̄/root, which is 1 where s is exact.
        pull = dot(gradient, d, c.reach) + h * rate
        own = dot(gradient, last, c.reach)
        ratio = (root * (root_0 + sigma) + pull) / (square - own)
        change = (pull + ratio * own) / root
        gap = max(gap, abs((sigma + change) * (root_0 + (sigma + change) / 2) - (potential - potential_0)))
        sigma += 2 * change
        for j in range(0, size, LANES):
            store(last, j, splat(ratio) * load(last, j))
            store(d, j, load(d, j) + load(last, j))
        if c.exchanges or c.staggered:
            _add(ahead, y, 1.0, d, size)
        if c.exchanges:
            _apply(c, gradient, zero, at(operators, 2 * each), ahead, size)
            _add(gradient, steady, 1.0, force, half)
            velocity = at(ahead, half)
            gain = c.dt * (
                ratio * rate - dot(velocity, gradient, half) - dot(velocity, at(gradient, half), half)
            )
            supplied += gain
            _add(at(gradient, half), zero, 0.0, zero, half)
        _add(at(y, moved), at(y, moved), 2.0, at(d, moved), size - moved)
        norm = dot(y, y, size)
        limit = BLOWN_UP**2 * (1 + norm) if step == 0 else limit
        if not norm < limit:
            return step
        until_save -= 1
        if until_save == 0:
            out[SUPPLIED], out[LAST_SUPPLIED], out[GAP] = supplied, gain, gap
            out[AUXILIARY] = sigma * (root_0 + sigma / 2)
            _add(at(out, LANES), y, 0.0, zero, size)
            if c.staggered:
                _add(at(out, LANES + size), at(ahead, half), 0.0, zero, half)
            out, until_save = at(out, record), save_every
        if c.staggered:
            _add(y, y, c.dt, at(y, half), half)
    return steps


@kernel
def run(c: Cubature, slots: Array, scalars: Array, save_every: int, out: Array, survived: Indices) -> None:
    """Fill `out`, (points, times, record). `scalars` has each point's √(2(V + C)), V and σ at the start."""
    for point in range(len(slots)):
        operators = at(first(c.operators), min(point, len(c.operators) - 1) * 3 * c.operators.shape[2])
        slot, records = (
            at(first(slots), point * slots.shape[1]),
            at(first(out), point * out.shape[1] * out.shape[2]),
        )
        survived[point] = _march(
            c, operators, slot, at(first(scalars), 3 * point), save_every, records, out.shape[1]
        )
