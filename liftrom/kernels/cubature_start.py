"""The start of a cubature run. As NumPy calls, its small sums would outlast a short run's steps."""

import math
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.cache import called, inlined, kernel
from liftrom.kernels.cubature_forces import loads_at, potential_at
from liftrom.kernels.cubature_slots import (
    AHEAD,
    CONSTANT,
    FIRST_POTENTIAL,
    FORCE,
    GRADIENT,
    MISS,
    MOVE,
    NUMBERS,
    POTENTIAL,
    RESPONSE,
    RESPONSES,
    STATE,
    ZERO,
    Cubature,
    Group,
    apply,
    couple,
    group_at,
    stride_of,
    vector_at,
)
from liftrom.kernels.lanes import Pointer, at, first, keep_loops_rolled
from liftrom.kernels.products import add_combination, add_in_pairs, add_scaled, copy

MOTION, POWER = range(2)
"""What `begin` finds for each point: at least the energy of its motion, and ∇V·p."""


class LinearPart(NamedTuple):
    """W y' = L y + J b at some points. Each matrix is (points or 1, entries), and packed like G."""

    rates: Array
    """L, without any coupling."""
    inertia: Array
    inverse_inertia: Array
    structure: Array
    inverse_structure: Array


@called
def _add_product(
    dense: bool, size: int, matrices: Array, point: int, x: Pointer, base: Pointer, out: Pointer
) -> None:
    """out = base + the point's matrix × x."""
    keep_loops_rolled()
    matrix = at(first(matrices), point * stride_of(matrices))
    if dense:
        add_combination(out, base, 1.0, matrix, x, size, size)
    else:
        add_in_pairs(out, base, matrix, x, size // 2)


@inlined
def _respond(c: Cubature, group: Group, x: int, out: int) -> None:
    apply(c, group, out, ZERO, RESPONSE, x, 0, c.size)
    response, half = vector_at(c, group.slots, out), c.size // 2
    if c.halved:
        add_scaled(response, vector_at(c, group.slots, ZERO), c.dt / 2, at(response, half), half)


@inlined
def _evaluate(c: Cubature, group: Group, time: float, first_start: bool) -> float:
    """Put the loads, V and ∇V at the start into the slot. At a run's first start, it returns V at y = 0."""
    keep_loops_rolled()
    slot, at_zero = group.slots, 0.0
    y, kept, numbers = vector_at(c, slot, STATE), vector_at(c, slot, MOVE), vector_at(c, slot, NUMBERS)
    loads_at(c, slot, time)
    copy(kept, y, c.size)
    for turn in range(1 - first_start, 2):
        copy(y, kept if turn else vector_at(c, slot, ZERO), c.size)
        copy(vector_at(c, slot, AHEAD), y, c.size)
        at_zero = numbers[POTENTIAL]
        potential_at(c, group, time)
    numbers[FIRST_POTENTIAL] = numbers[POTENTIAL]
    return at_zero


@kernel
def begin(
    c: Cubature, linear: LinearPart, slots: Array, time: float, first_start: bool, found: Array
) -> None:
    """Make slots that hold y and b ready to step, but for their root; and fill `found`, (points, 2).

    A staggered step's velocities go half a step back, so that the mean of the two half steps is the start.
    MOTION is found only at a run's first start, since a later window takes its root from the one before.
    """
    keep_loops_rolled()
    size, half = c.size, c.size // 2
    for point in range(len(slots)):
        group = group_at(slots, point, np.int64(1))
        slot, at_zero = group.slots, _evaluate(c, group, time, first_start)
        y, gradient, zero = vector_at(c, slot, STATE), vector_at(c, slot, GRADIENT), vector_at(c, slot, ZERO)
        pushed, one, other = vector_at(c, slot, MOVE), vector_at(c, slot, AHEAD), vector_at(c, slot, MISS)
        constant, power = vector_at(c, slot, CONSTANT), 0.0
        _add_product(c.dense, size, linear.rates, point, y, zero, pushed)
        if c.coupled:
            copy(one, zero, size)
            couple(c, group, AHEAD)
            _add_product(c.dense, size, linear.structure, point, one, pushed, pushed)
        if first_start:
            # The sum of the magnitudes of the quadratic energy's terms, (W y)_i (J⁻¹ L y)_i / 2.
            _add_product(c.dense, size, linear.inverse_structure, point, pushed, zero, one)
            _add_product(c.dense, size, linear.inertia, point, y, zero, other)
            quadratic, potential = 0.0, vector_at(c, slot, NUMBERS)[FIRST_POTENTIAL]
            for j in range(size):
                quadratic += abs(one[j] * other[j]) / 2
            away = abs(potential - at_zero)
            found[point, MOTION] = max(quadratic, away if away < math.inf else 0.0, 1e-8 * abs(potential))
        if c.staggered:
            for j in range(size):
                one[j] = gradient[j] + constant[j] + vector_at(c, slot, FORCE)[j]
            _add_product(c.dense, size, linear.structure, point, one, pushed, pushed)
            _add_product(c.dense, size, linear.inverse_inertia, point, pushed, zero, one)
            for j in range(half):
                power += gradient[j] * y[half + j]
                y[half + j] -= c.dt / 2 * one[half + j]
        else:
            _respond(c, group, GRADIENT, RESPONSES + 2)
        found[point, POWER] = power
        copy(one, constant, size)
        _respond(c, group, AHEAD, CONSTANT)
        copy(other, zero, size)
