"""The time loop of the cubature method, with V summed over a few sites and s = √(2(V + C)) as a variable.

The state y holds the positions and then the momenta. With γ = ∇V/√(2(V + C)), a step moves y by 2d, where
d = G y + g + H (f + s̄ γ), f is minus the load, and s̄ = s + γ·d. G and H hold the solved linear part.
Only the change σ of s is kept, so that a large C costs no digits. Where the potential's expansion about the
offsets is a part of G and g, it is taken off the sites, and V is what remains.
"""

import math
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel
from liftrom.kernels.contractions import TOGETHER
from liftrom.kernels.cubature_forces import loads_at, potential_at
from liftrom.kernels.cubature_slots import (
    AHEAD,
    AUXILIARY,
    CONSTANT,
    DAMPING,
    FIRST_POTENTIAL,
    FORCE,
    GAP,
    GRADIENT,
    LAST_SUPPLIED,
    LIMIT,
    MISS,
    MOVE,
    NEAREST_CACHE,
    NUMBERS,
    POTENTIAL,
    RATE,
    RELAXATION,
    RESPONSE,
    RESPONSES,
    ROOT,
    SIGMA,
    STATE,
    STEADY,
    STEP,
    SUPPLIED,
    ZERO,
    Cubature,
    Group,
    apply,
    couple,
    group_at,
    operator_at,
    slot_at,
    stride_of,
    vector_at,
)
from liftrom.kernels.lanes import LANES, Pointer, at, first, keep_loops_rolled, load, splat, store, total
from liftrom.kernels.machine import BLOWN_UP
from liftrom.kernels.products import (
    add_scaled,
    copy,
    dot,
)

_MOST_CORRECTIONS = 12
_SECOND_CACHE = 2**17
"""The doubles of the points' own matrices that the next cache has room for."""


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
            loads_at(c, slot_at(group, point), c.start + step * c.dt)
        apply(c, group, MOVE, MOVE, RESPONSE, FORCE, 0, c.loaded)
    if c.coupled:
        couple(c, group, GRADIENT)
        apply(c, group, MOVE, MOVE, RESPONSE, GRADIENT, 0, half)
    for point in range(group.points):
        _extrapolate(c, slot_at(group, point), step)


@inlined
def _respond(c: Cubature, slot: Pointer, response: Pointer, operator: Pointer) -> tuple[float, float]:
    """Complete response = H ∇V, and return the products of ∇V with d and with that."""
    gradient, d, half = vector_at(c, slot, GRADIENT), vector_at(c, slot, MOVE), c.size // 2
    if c.dense or c.reach > half:
        if c.halved:
            add_scaled(response, vector_at(c, slot, ZERO), c.dt / 2, at(response, half), half)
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
    add_scaled(ahead, ahead, numbers[RELAXATION], last, c.reach)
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
        slot = slot_at(group, point)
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
            operator = operator_at(c, group.lead + point, RESPONSE)
            moved |= _correct(c, slot_at(group, point), operator, step, correction > 0)
        if not moved:
            break


@inlined
def _march(c: Cubature, group: Group, save_every: int, out: Array, survived: Indices) -> None:
    keep_loops_rolled()
    (_, saves, record), lead = out.shape, group.lead
    steps, records = (saves - 1) * save_every + c.staggered, at(first(out), lead * saves * record)
    for point in range(group.points):
        survived[lead + point] = steps
        copy(at(records, point * saves * record), slot_at(group, point), record)
    save, until_save = 1 - c.staggered, 1 if c.staggered else save_every
    for step in range(steps):
        _predict(c, group, step)
        _settle(c, group, step)
        until_save -= 1
        for point in range(group.points):
            saved, operator = (
                at(records, (point * saves + save) * record),
                operator_at(c, lead + point, RESPONSE),
            )
            if not _advance(c, slot_at(group, point), operator, step, saved, until_save == 0):
                survived[lead + point] = min(survived[lead + point], step)
        if c.exchanges:
            _count_losses(c, group)
        if until_save == 0:
            for point in range(group.points):
                for entry in range(GAP + 1):
                    records[(point * saves + save) * record + entry] = slot_at(group, point)[entry]
            save, until_save = save + 1, save_every


@inlined
def _march_all(c: Cubature, slots: Array, save_every: int, out: Array, survived: Indices) -> None:
    keep_loops_rolled()
    # Points that share no product, or have large matrices, would only push one another out of the cache.
    own = TOGETHER * (stride_of(c.operators) + stride_of(c.couplings))
    apart = own > (_SECOND_CACHE if len(c.sums) or c.dense else NEAREST_CACHE)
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
