"""The forces in a cubature step: the potential on its sites, and the loads that change in time."""

from liftrom.arrays import Indices
from liftrom.kernels.cache import inlined
from liftrom.kernels.cubature_slots import (
    AHEAD,
    CLOCK,
    COUNT,
    DATA,
    FIRST_READING,
    FORCE,
    FUNCTION,
    GRADIENT,
    NEAREST_CACHE,
    NUMBERS,
    OUTPUTS,
    PARAMETERS,
    POTENTIAL,
    RATE,
    READINGS,
    STATE,
    TAYLOR,
    VALUES,
    WIDTH,
    ZERO,
    Cubature,
    Group,
    vector_at,
)
from liftrom.kernels.lanes import LANES, Pointer, at, first, keep_loops_rolled, load, splat, store
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.products import (
    add_combination,
    add_combinations,
    add_product,
    add_scaled,
    copy,
    dot,
)


@inlined
def _call(table: Indices, row: int, slot: Pointer, time: float, count: int) -> Pointer:
    if table[row, CLOCK] >= 0:
        slot[table[row, CLOCK]] = time
    out, width = at(slot, table[row, OUTPUTS]), table[row, WIDTH]
    call_pointwise(
        table[row, FUNCTION],
        at(slot, table[row, VALUES]),
        out,
        at(slot, table[row, PARAMETERS]),
        width,
        count,
    )
    return out


@inlined
def loads_at(c: Cubature, slot: Pointer, time: float) -> None:
    """The part of f that changes in time."""
    force = vector_at(c, slot, FORCE)
    copy(force, vector_at(c, slot, ZERO), c.loaded)
    for row in range(len(c.drives)):
        values, operator = (
            _call(c.drives, row, slot, time, c.drives[row, COUNT]),
            at(slot, c.drives[row, DATA]),
        )
        add_combination(force, force, 1.0, operator, values, c.drives[row, COUNT], c.loaded)


@inlined
def _take_off_expansion(c: Cubature, slot: Pointer, row: int) -> None:
    """Leave in one part's outputs only what its expansion to second order does not hold."""
    count, width, lead = c.sums[row, READINGS], c.sums[row, WIDTH], c.sums[row, FIRST_READING]
    values, out = at(slot, c.sums[row, VALUES]), at(slot, c.sums[row, OUTPUTS])
    for k in range(count):
        own, offsets = at(values, k * width), at(first(c.constants), c.readings[lead + k, 1])
        add_scaled(own, own, -1.0, offsets, width)
    for k in range(count):
        taylor = at(slot, c.sums[row, TAYLOR] + k * (count + 1) * width)
        for j in range(0, width, LANES):
            force = slope = load(taylor, j)
            for other in range(count):
                force += load(taylor, (other + 1) * width + j) * load(values, other * width + j)
            energy = splat(0.5) * (slope + force) * load(values, k * width + j)
            store(out, k * width + j, load(out, k * width + j) - force)
            store(out, count * width + j, load(out, count * width + j) - energy)


@inlined
def _evaluate(c: Cubature, slot: Pointer, row: int, time: float) -> None:
    """V and ∂V/∂t on one part's sites, and the weighted derivatives."""
    out, weights, width = (
        _call(c.sums, row, slot, time, c.sums[row, WIDTH]),
        at(first(c.constants), c.sums[row, DATA]),
        c.sums[row, WIDTH],
    )
    if c.sums[row, TAYLOR] >= 0:
        _take_off_expansion(c, slot, row)
    numbers = vector_at(c, slot, NUMBERS)
    numbers[POTENTIAL] += dot(at(out, c.sums[row, READINGS] * width), weights, width)
    if c.sums[row, CLOCK] >= 0:
        numbers[RATE] += dot(at(out, (c.sums[row, READINGS] + 1) * width), weights, width)
    for k in range(c.sums[row, READINGS]):
        for j in range(0, width, LANES):
            store(out, k * width + j, load(out, k * width + j) * load(weights, j))


@inlined
def potential_at(c: Cubature, group: Group, time: float) -> None:
    """Put V and ∇V into the group's slots."""
    keep_loops_rolled()
    slots, _, points, stride = group
    constants, field_width = first(c.constants), -(-c.modes // LANES) * LANES
    for point in range(points):
        slot = at(slots, point * stride)
        copy(vector_at(c, slot, GRADIENT), vector_at(c, slot, ZERO), c.reach)
        numbers = vector_at(c, slot, NUMBERS)
        numbers[POTENTIAL] = numbers[RATE] = 0.0
    for row in range(len(c.sums)):
        width, lead = c.sums[row, WIDTH], c.sums[row, FIRST_READING]
        for k in range(c.sums[row, READINGS]):
            values, field = (
                at(slots, c.sums[row, VALUES] + k * width),
                at(vector_at(c, slots, STATE if c.staggered else AHEAD), c.readings[lead + k, 0]),
            )
            offsets, columns = at(constants, c.readings[lead + k, 1]), at(constants, c.readings[lead + k, 2])
            if points == 1:
                add_combination(values, offsets, 1.0, columns, field, c.modes, width)
            else:
                add_combinations(values, offsets, 0, columns, field, c.modes, width, stride)
        for point in range(points):
            _evaluate(c, at(slots, point * stride), row, time)
        for k in range(c.sums[row, READINGS]):
            forces, field = (
                at(slots, c.sums[row, OUTPUTS] + k * width),
                at(vector_at(c, slots, GRADIENT), c.readings[lead + k, 0]),
            )
            columns, rows = at(constants, c.readings[lead + k, 2]), at(constants, c.readings[lead + k, 3])
            if points > 1:
                add_combinations(field, field, stride, rows, forces, c.sums[row, COUNT], field_width, stride)
            elif 2 * c.modes * width <= NEAREST_CACHE:
                add_combination(field, field, 1.0, rows, forces, c.sums[row, COUNT], field_width)
            else:  # The same copy as on the way out, since two would not fit.
                add_product(field, field, 1.0, columns, forces, c.modes, width)
