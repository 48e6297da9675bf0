"""The start of a cubature run, and the coefficients of interpolated shapes.

They are small sums, but as NumPy calls they would take several times as long as a short run's steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.cubature import (
    AHEAD,
    CONSTANT,
    FIRST_POTENTIAL,
    FORCE,
    GRADIENT,
    MISS,
    MOVE,
    NUMBERS,
    POTENTIAL,
    RESPONSES,
    STATE,
    ZERO,
    Cubature,
    loads_at,
    operator_at,
    potential_at,
    vector_at,
)
from liftrom.kernels.lanes import Pointer, at, first, keep_loops_rolled
from liftrom.kernels.products import add_combination, copy

MOTION, POWER = range(2)
"""What `begin` finds for each point: at least the energy of its motion, and ∇V·p."""


class LinearPart(NamedTuple):
    """W y' = L y + J b at some points. Each matrix is (points or 1, blocks, rows, columns)."""

    rates: Array
    """L, without any coupling."""
    inertia: Array
    inverse_inertia: Array
    structure: Array
    inverse_structure: Array
    response: Array
    """H, of which a halved step keeps only the velocities' rows."""


@part
def _times(matrices: Array, point: int, x: Pointer, out: Pointer, add: bool) -> None:
    """The product of a point's matrix with x, written or added to `out`."""
    count, blocks, rows, columns = matrices.shape
    own = point if count > 1 else 0
    for block in range(blocks):
        for row in range(rows):
            total = out[row * blocks + block] if add else 0.0
            for column in range(columns):
                total += matrices[own, block, row, column] * x[column * blocks + block]
            out[row * blocks + block] = total


@inlined
def _respond(c: Cubature, linear: LinearPart, point: int, x: Pointer, out: Pointer) -> None:
    half = c.size // 2
    _times(linear.response, point, x, at(out, half if c.halved else 0), False)
    for j in range(half if c.halved else 0):
        out[j] = c.dt / 2 * out[half + j]


@inlined
def _evaluate(c: Cubature, slot: Pointer, stride: int, time: float) -> float:
    """Put the loads, V and ∇V at the start into the slot. Returns V at y = 0."""
    y, kept, numbers, at_zero = (
        vector_at(c, slot, STATE),
        vector_at(c, slot, MOVE),
        vector_at(c, slot, NUMBERS),
        0.0,
    )
    loads_at(c, slot, time)
    copy(kept, y, c.size)
    for turn in range(2):
        copy(y, kept if turn else vector_at(c, slot, ZERO), c.size)
        copy(vector_at(c, slot, AHEAD), y, c.size)
        at_zero = numbers[POTENTIAL]
        potential_at(c, slot, np.int64(1), stride, time)
    numbers[FIRST_POTENTIAL] = numbers[POTENTIAL]
    return at_zero


@kernel
def begin(c: Cubature, linear: LinearPart, slots: Array, time: float, found: Array) -> None:
    """Make slots that hold y and b ready to step, but for their root; and fill `found`, (points, 2).

    A staggered step's velocities go half a step back, so that the mean of the two half steps is the start.
    """
    keep_loops_rolled()
    size, half = c.size, c.size // 2
    for point in range(len(slots)):
        slot = at(first(slots), point * slots.shape[1])
        y, gradient, constant = (
            vector_at(c, slot, STATE),
            vector_at(c, slot, GRADIENT),
            vector_at(c, slot, CONSTANT),
        )
        pushed, one, other = vector_at(c, slot, MOVE), vector_at(c, slot, AHEAD), vector_at(c, slot, MISS)
        at_zero, zero = _evaluate(c, slot, slots.shape[1], time), vector_at(c, slot, ZERO)
        _times(linear.rates, point, y, pushed, False)
        if c.coupled:
            operators = at(first(c.operators), point * c.operators.shape[1] * (len(c.operators) > 1))
            copy(one, zero, size)
            add_combination(one, zero, 1.0, operator_at(c, operators, 3), y, half, half)
            _times(linear.structure, point, one, pushed, True)
        # The sum of the magnitudes of the quadratic energy's terms, (W y)_i (J⁻¹ L y)_i / 2.
        _times(linear.inverse_structure, point, pushed, one, False)
        _times(linear.inertia, point, y, other, False)
        quadratic = power = 0.0
        for j in range(size):
            quadratic += abs(one[j] * other[j]) / 2
        potential = vector_at(c, slot, NUMBERS)[FIRST_POTENTIAL]
        away = abs(potential - at_zero)
        found[point, MOTION] = max(quadratic, away if away < math.inf else 0.0, 1e-8 * abs(potential))
        if c.staggered:
            for j in range(size):
                one[j] = gradient[j] + constant[j] + vector_at(c, slot, FORCE)[j]
            _times(linear.structure, point, one, pushed, True)
            _times(linear.inverse_inertia, point, pushed, one, False)
            for j in range(half):
                power += gradient[j] * y[half + j]
                y[half + j] -= c.dt / 2 * one[half + j]
        else:
            _respond(c, linear, point, gradient, vector_at(c, slot, RESPONSES + 2))
        found[point, POWER] = power
        copy(one, constant, size)
        _respond(c, linear, point, one, constant)
        copy(other, zero, size)


@kernel
def check_shapes(values: Any, checks: Any, slack: float, served: Any) -> None:
    """Clear `served` for each point whose first values, times `checks`, are not the rest within the slack."""
    terms, count = checks.shape
    for point in range(len(values)):
        largest = 0.0
        for place in range(terms + count):
            largest = max(largest, abs(values[point, place]))
        for check in range(count):
            miss = -values[point, terms + check]
            for term in range(terms):
                miss += values[point, term] * checks[term, check]
            if not abs(miss) <= slack * largest:
                served[point] = False
