"""The time loop of the cubature method, with V summed over a few sites and s = √(2(V + C)) as a variable.

The state y holds the positions and then the momenta. With γ = ∇V/√(2(V + C)), a step moves y by 2d, where
d = G y + g + H (f + s̄ γ), f is minus the load, and s̄ = s + γ·d. G and H hold the solved linear part.
Only the change σ of s is kept, so that a large C costs no digits. Where the potential's expansion about the
offsets is a part of G and g, it is taken off the sites, and V is what remains.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel
from liftrom.kernels.contractions import TOGETHER
from liftrom.kernels.lanes import LANES, Pointer, at, first, keep_loops_rolled, load, splat, store, total
from liftrom.kernels.machine import BLOWN_UP
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.products import (
    add_combination,
    add_combinations,
    add_in_pairs,
    add_product,
    add_to_each,
    copy,
    dot,
)

SUPPLIED, LAST_SUPPLIED, AUXILIARY, GAP = range(4)
"""The head of a record, which the state follows. A slot begins with a record."""
ROOT, FIRST_POTENTIAL, SIGMA, LIMIT, POTENTIAL, RATE, RELAXATION = range(7)
"""A slot's numbers: √(2(V + C)) and V at the start, σ, the norm that counts as diverged, V, ∂V/∂t, and the
share of its miss by which the midpoint was last corrected."""
STATE, AHEAD, CONSTANT, STEADY, MOVE, GRADIENT, FORCE, ZERO, MISS, RESPONSES, NUMBERS = *range(10), 12
"""A slot's vectors, of the state's size: y, where V is taken, g, the part of f that is constant, d, ∇V,
the rest of f, zeros, the midpoint's last miss, and the last three s̄ H γ in rotation. Its numbers follow."""
FUNCTION, PARAMETERS, CLOCK, VALUES, OUTPUTS, WIDTH, COUNT, DATA, READINGS, FIRST_READING, TAYLOR = range(11)
"""A row of `sums` or `drives`: a function, its parameters and time in a slot, and its inputs and outputs."""
STEP, RESPONSE, DAMPING = range(3)
"""The operators G and H, and the damping."""
_MOST_CORRECTIONS = 12
_NEAREST_CACHE = 3200
"""The doubles that the processor's nearest cache has room for, beside a slot."""
_SECOND_CACHE = 2**17
"""The doubles of the points' own matrices that the next cache has room for."""


class Cubature(NamedTuple):
    size: int
    reach: int
    """How much of the state V depends on."""
    loaded: int
    """How much of the state the loads depend on: the positions or, for a complex field, all of it."""
    modes: int
    operators: Array
    """(1 or points, ...): G, H, and the damping. Each is dense, or the diagonals of its four blocks."""
    dense: bool
    halved: bool
    """Whether dense operators give only the velocities' part, from which that of the positions follows."""
    coupled: bool
    """Whether a dense stiffness is kept out of G. Only a staggered step can take it as a force."""
    couplings: Array
    """That stiffness, as (1 or points, entries); or else a few terms that all points share, side by side."""
    shares: Array
    """For each point, the factors of those terms. It is empty where the stiffness is given whole."""
    sums: Indices
    """DATA is where the weights lie among the constants. The outputs are ∇V, V and, if timed, ∂V/∂t.

    TAYLOR is -1, or where the slot has, for each reading, the expansion's slope and its row of curvatures.
    """
    readings: Indices
    """For each reading: its field in y, and among the constants its offsets, its columns and its rows."""
    drives: Indices
    """DATA is where the operator lies in the slot."""
    constants: Array
    exchanges: bool
    staggered: bool
    allowed_miss: float
    """If above 0, a predicted midpoint is corrected until it misses by less than this share of V's move."""
    dt: float
    start: float
    """The time of the first step's forces."""


class Group(NamedTuple):
    """One point, or TOGETHER points whose products are taken as one."""

    slots: Pointer
    lead: int
    """The number of its first point."""
    points: int
    stride: int


@inlined
def group_at(slots: Array, lead: int, points: int) -> Group:
    return Group(at(first(slots), lead * slots.shape[1]), lead, points, slots.shape[1])


@inlined
def _slot(group: Group, point: int) -> Pointer:
    return at(group.slots, point * group.stride)


@inlined
def vector_at(c: Cubature, slot: Pointer, number: int) -> Pointer:
    return at(slot, LANES + number * c.size)


@inlined
def stride_of(matrices: Array) -> int:
    """How far apart the points' matrices lie, which is 0 if they share one."""
    return matrices.shape[1] * (len(matrices) > 1)


@inlined
def _operator(c: Cubature, point: int, number: int) -> Pointer:
    entries = c.size * (c.size // 2 if c.halved else c.size if c.dense else 2)
    return at(first(c.operators), point * stride_of(c.operators) + number * entries)


@inlined
def apply(
    c: Cubature, group: Group, out: int, base: int, operator: int, x: int, begin: int, end: int
) -> None:
    """out = base + operator × x, for vectors by their numbers. Only x[begin:end] adds anything."""
    keep_loops_rolled()
    if c.dense:
        skipped = c.size // 2 if c.halved else 0
        add_to_each(
            at(vector_at(c, group.slots, out), skipped),
            at(vector_at(c, group.slots, base), skipped),
            at(_operator(c, group.lead, operator), begin * (c.size - skipped)),
            stride_of(c.operators),
            at(vector_at(c, group.slots, x), begin),
            end - begin,
            c.size - skipped,
            group.points,
            group.stride,
        )
        return
    for point in range(group.points):
        slot, blocks = _slot(group, point), _operator(c, group.lead + point, operator)
        add_in_pairs(
            vector_at(c, slot, out), vector_at(c, slot, base), blocks, vector_at(c, slot, x), c.size // 2
        )


@inlined
def couple(c: Cubature, group: Group, out: int) -> None:
    """Put the coupling's product with the positions into the first half of a vector."""
    keep_loops_rolled()
    own, half, scaled = stride_of(c.couplings), c.size // 2, len(c.shares) > 0
    for term in range(c.shares.shape[1] if scaled else 1):
        for point in range(group.points * scaled):
            slot, share = _slot(group, point), c.shares[group.lead + point, term]
            _add(vector_at(c, slot, MISS), vector_at(c, slot, ZERO), share, vector_at(c, slot, STATE), half)
        add_to_each(
            vector_at(c, group.slots, out),
            vector_at(c, group.slots, out if term else ZERO),
            at(first(c.couplings), group.lead * own + term * half * half),
            own,
            vector_at(c, group.slots, MISS if scaled else STATE),
            half,
            half,
            group.points,
            group.stride,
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
def _add(out: Pointer, base: Pointer, scale: float, x: Pointer, size: int) -> None:
    for j in range(0, size, LANES):
        store(out, j, load(base, j) + splat(scale) * load(x, j))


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
def _extrapolate(c: Cubature, slot: Pointer, step: int) -> None:
    """Complete the move without V, and find where V is to be taken: at the midpoint, by its last forces."""
    y, ahead, d = vector_at(c, slot, STATE), vector_at(c, slot, AHEAD), vector_at(c, slot, MOVE)
    last, before = (
        vector_at(c, slot, RESPONSES + (step + 2) % 3),
        vector_at(c, slot, RESPONSES + (step + 1) % 3),
    )
    oldest, half = vector_at(c, slot, RESPONSES + step % 3), c.size // 2
    for j in range(0, half if c.halved else 0, LANES):
        store(d, j, splat(c.dt / 2) * (load(y, half + j) + load(d, half + j)))
    a, b, e = (3.0, -3.0, 1.0) if step > 2 else (2.0, -1.0, 0.0) if step == 2 else (1.0, 0.0, 0.0)
    for j in range(0, 0 if c.staggered else c.reach, LANES):
        guess = splat(a) * load(last, j) + splat(b) * load(before, j) + splat(e) * load(oldest, j)
        store(ahead, j, load(y, j) + load(d, j) + guess)


@inlined
def _predict(c: Cubature, group: Group, step: int) -> None:
    """The move without V, and where V is to be taken."""
    keep_loops_rolled()
    half = c.size // 2
    apply(c, group, MOVE, CONSTANT, STEP, STATE, half if c.coupled else 0, c.size)
    if len(c.drives):
        for point in range(group.points):
            loads_at(c, _slot(group, point), c.start + step * c.dt)
        apply(c, group, MOVE, MOVE, RESPONSE, FORCE, 0, c.loaded)
    if c.coupled:
        couple(c, group, GRADIENT)
        apply(c, group, MOVE, MOVE, RESPONSE, GRADIENT, 0, half)
    for point in range(group.points):
        _extrapolate(c, _slot(group, point), step)


@inlined
def _take_off_expansion(c: Cubature, slot: Pointer, row: int) -> None:
    """Leave in one part's outputs only what its expansion to second order does not hold."""
    count, width, lead = c.sums[row, READINGS], c.sums[row, WIDTH], c.sums[row, FIRST_READING]
    values, out = at(slot, c.sums[row, VALUES]), at(slot, c.sums[row, OUTPUTS])
    for k in range(count):
        own, offsets = at(values, k * width), at(first(c.constants), c.readings[lead + k, 1])
        _add(own, own, -1.0, offsets, width)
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
            elif 2 * c.modes * width <= _NEAREST_CACHE:
                add_combination(field, field, 1.0, rows, forces, c.sums[row, COUNT], field_width)
            else:  # The same copy as on the way out, since two would not fit.
                add_product(field, field, 1.0, columns, forces, c.modes, width)


@inlined
def _respond(c: Cubature, slot: Pointer, response: Pointer, operator: Pointer) -> tuple[float, float]:
    """Complete response = H ∇V, and return the products of ∇V with d and with that."""
    gradient, d, half = vector_at(c, slot, GRADIENT), vector_at(c, slot, MOVE), c.size // 2
    if c.dense or c.reach > half:
        if c.halved:
            _add(response, vector_at(c, slot, ZERO), c.dt / 2, at(response, half), half)
        return dot(gradient, d, c.reach), dot(gradient, response, c.reach)
    pull = own = splat(0.0)
    for j in range(0, half, LANES):
        force = load(gradient, j)
        moved = load(operator, j) * force
        pull += force * load(d, j)
        own += force * moved
        store(response, j, moved)
        store(response, half + j, load(operator, half + j) * force)
    return total(pull), total(own)


@inlined
def _correct(c: Cubature, slot: Pointer, operator: Pointer, step: int, again: bool) -> bool:
    """Move the place where V is taken towards the midpoint that it leads to. Returns whether it moved.

    Aitken's rule sets how far, since whole corrections diverge where V stiffens a mode enough.
    """
    y, ahead, d = vector_at(c, slot, STATE), vector_at(c, slot, AHEAD), vector_at(c, slot, MOVE)
    response, last = vector_at(c, slot, RESPONSES + step % 3), vector_at(c, slot, MISS)
    _respond(c, slot, response, operator)
    squares = along = changes = splat(0.0)
    for j in range(0, c.reach, LANES):
        miss = load(y, j) + load(d, j) + load(response, j) - load(ahead, j)
        change = load(last, j) - miss
        squares += miss * miss
        along += load(last, j) * change
        changes += change * change
        store(last, j, miss)
    if not total(squares) > c.allowed_miss**2 * dot(response, response, c.reach) + 1e-28 * dot(
        ahead, ahead, c.reach
    ):
        return False
    numbers = vector_at(c, slot, NUMBERS)
    share = numbers[RELAXATION] * total(along) / total(changes) if again and total(changes) > 0 else 1.0
    numbers[RELAXATION] = min(max(share, 0.02), 2.0)
    _add(ahead, ahead, numbers[RELAXATION], last, c.reach)
    return True


@inlined
def _advance(c: Cubature, slot: Pointer, operator: Pointer, step: int, saved: Pointer, due: bool) -> bool:
    """Move the state, and save it if that is `due`. Returns whether it is still in bounds."""
    y, ahead, d = vector_at(c, slot, STATE), vector_at(c, slot, AHEAD), vector_at(c, slot, MOVE)
    response, numbers = vector_at(c, slot, RESPONSES + step % 3), vector_at(c, slot, NUMBERS)
    size, half = c.size, c.size // 2
    root_0, sigma, gained = numbers[ROOT], numbers[SIGMA], numbers[POTENTIAL] - numbers[FIRST_POTENTIAL]
    square = root_0 * root_0 + 2 * gained
    root = math.sqrt(square)
    pull, own = _respond(c, slot, response, operator)
    pull += c.dt / 2 * numbers[RATE]
    ratio = (root * (root_0 + sigma) + pull) / (square - own)  # s̄ over the root: 1 where s is exact.
    middle = sigma + (pull + ratio * own) / root
    numbers[SIGMA] = sigma + 2 * (pull + ratio * own) / root
    slot[GAP] = max(slot[GAP], abs(middle * (root_0 + middle / 2) - gained))
    slot[AUXILIARY] = numbers[SIGMA] * (root_0 + numbers[SIGMA] / 2)
    steady, force = vector_at(c, slot, STEADY), vector_at(c, slot, FORCE)
    squares = against = splat(0.0)
    for j in range(0, half, LANES):
        q, p = load(y, j), load(y, half + j)
        push, kick = splat(ratio) * load(response, j), splat(ratio) * load(response, half + j)
        move, gain = load(d, j) + push, load(d, half + j) + kick
        if c.exchanges:
            store(ahead, j, q + move)
            store(ahead, half + j, p + gain)
            against += (load(steady, j) + load(force, j)) * move
            against += (load(steady, half + j) + load(force, half + j)) * gain
        if c.staggered:
            if due:
                store(saved, LANES + size + j, p + gain)
            p += splat(2.0) * gain
            reached, q = q, q + splat(c.dt) * p
        else:
            store(response, j, push)
            store(response, half + j, kick)
            p += splat(2.0) * gain
            reached = q = q + splat(2.0) * move
        if due:
            store(saved, LANES + j, reached)
            store(saved, LANES + half + j, p)
        store(y, j, q)
        store(y, half + j, p)
        squares += q * q + p * p
    if c.exchanges:
        slot[LAST_SUPPLIED] = c.dt * ratio * numbers[RATE] - 2 * total(against)
    if step == 0:
        numbers[LIMIT] = BLOWN_UP**2 * (1 + total(squares))
    return total(squares) < numbers[LIMIT]


@inlined
def _count_losses(c: Cubature, group: Group) -> None:
    """Take what the damping dissipated off the step's supply, and add that to the sum."""
    keep_loops_rolled()
    half = c.size // 2
    apply(c, group, MOVE, ZERO, DAMPING, AHEAD, half if c.halved else 0, c.size)
    for point in range(group.points):
        slot = _slot(group, point)
        lost = dot(at(vector_at(c, slot, AHEAD), half), at(vector_at(c, slot, MOVE), half), half)
        slot[LAST_SUPPLIED] -= c.dt * lost
        slot[SUPPLIED] += slot[LAST_SUPPLIED]


@inlined
def _settle(c: Cubature, group: Group, step: int) -> None:
    """Take V where it is predicted, and again wherever that place has to be corrected."""
    keep_loops_rolled()
    for correction in range(_MOST_CORRECTIONS + 1):
        potential_at(c, group, c.start + step * c.dt)
        if len(c.sums) and (c.dense or c.reach > c.size // 2):
            apply(c, group, RESPONSES + step % 3, ZERO, RESPONSE, GRADIENT, 0, c.reach)
        moved = False
        for point in range(group.points * (c.allowed_miss > 0 and correction < _MOST_CORRECTIONS)):
            operator = _operator(c, group.lead + point, RESPONSE)
            moved |= _correct(c, _slot(group, point), operator, step, correction > 0)
        if not moved:
            break


@inlined
def _march(c: Cubature, group: Group, save_every: int, out: Array, survived: Indices) -> None:
    keep_loops_rolled()
    (_, saves, record), lead = out.shape, group.lead
    steps, records = (saves - 1) * save_every + c.staggered, at(first(out), lead * saves * record)
    for point in range(group.points):
        survived[lead + point] = steps
        copy(at(records, point * saves * record), _slot(group, point), record)
    save, until_save = 1 - c.staggered, 1 if c.staggered else save_every
    for step in range(steps):
        _predict(c, group, step)
        _settle(c, group, step)
        until_save -= 1
        for point in range(group.points):
            saved, operator = (
                at(records, (point * saves + save) * record),
                _operator(c, lead + point, RESPONSE),
            )
            if not _advance(c, _slot(group, point), operator, step, saved, until_save == 0):
                survived[lead + point] = min(survived[lead + point], step)
        if c.exchanges:
            _count_losses(c, group)
        if until_save == 0:
            for point in range(group.points):
                for entry in range(GAP + 1):
                    records[(point * saves + save) * record + entry] = _slot(group, point)[entry]
            save, until_save = save + 1, save_every


@inlined
def _march_all(c: Cubature, slots: Array, save_every: int, out: Array, survived: Indices) -> None:
    keep_loops_rolled()
    # Points that share no product, or have large matrices, would only push one another out of the cache.
    own = TOGETHER * (stride_of(c.operators) + stride_of(c.couplings))
    apart = own > (_SECOND_CACHE if len(c.sums) or c.dense else _NEAREST_CACHE)
    grouped = 0 if apart else len(slots) - len(slots) % TOGETHER
    for lead in range(0, grouped, TOGETHER):
        _march(c, group_at(slots, lead, np.int64(TOGETHER)), save_every, out, survived)
    # A copy of its own has no loops over points. numba would compile the parts once more for a literal.
    for lead in range(grouped, len(slots)):
        _march(c, group_at(slots, lead, np.int64(1)), save_every, out, survived)


@kernel
def _run(c: Cubature, slots: Array, save_every: int, out: Array, survived: Indices) -> None:
    keep_loops_rolled()
    _march_all(c, slots, save_every, out, survived)


@kernel
def _run_plain(c: Cubature, slots: Array, save_every: int, out: Array, survived: Indices) -> None:
    """The same with its choices as constants, so that the compiler drops the branches: a tenth sooner."""
    keep_loops_rolled()
    plain = Cubature(
        size=c.size,
        reach=c.size // 2,
        loaded=c.size // 2,
        modes=c.modes,
        operators=c.operators,
        dense=False,
        halved=False,
        coupled=False,
        couplings=c.couplings[:0],
        shares=c.shares[:0],
        sums=c.sums[:1],
        readings=c.readings,
        drives=c.drives[:0],
        constants=c.constants,
        exchanges=False,
        staggered=True,
        allowed_miss=0.0,
        dt=c.dt,
        start=c.start,
    )
    _march_all(plain, slots, save_every, out, survived)


def time_loop(c: Cubature) -> Any:
    """The loop that fills `out`, (points, times, record). Staggered records end with p at whole steps."""
    extras = c.dense or c.coupled or c.exchanges or len(c.drives) or c.reach > c.size // 2
    return _run_plain if c.staggered and len(c.sums) == 1 and not extras else _run
