"""How the kernels of the cubature step lay out a model and its points, and their products with its matrices.

Each point has a slot of memory, which holds its state and all that its step works on.
"""

from typing import NamedTuple

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined
from liftrom.kernels.lanes import LANES, Pointer, at, first, keep_loops_rolled
from liftrom.kernels.products import (
    add_in_pairs,
    add_scaled,
    add_to_each,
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
NEAREST_CACHE = 3200
"""The doubles that the processor's nearest cache has room for, beside a slot."""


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
    """The stiffness outside G: (1 or points, entries), or a few terms that all points share, in a row."""
    shares: Array
    """The factors of the shared terms in `couplings`: (points, terms), or empty if it has none."""
    sums: Indices
    """DATA is where the weights lie among the constants. The outputs are ∇V, V and, if timed, ∂V/∂t.

    TAYLOR is -1, or where the slot has, for each reading, the expansion's slope and its row of curvatures.
    """
    readings: Indices
    """A table of the readings. Each row locates its field in y, and its offsets, columns and rows."""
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
def slot_at(group: Group, point: int) -> Pointer:
    return at(group.slots, point * group.stride)


@inlined
def vector_at(c: Cubature, slot: Pointer, number: int) -> Pointer:
    return at(slot, LANES + number * c.size)


@inlined
def stride_of(matrices: Array) -> int:
    """How far apart the points' matrices lie, which is 0 if they share one."""
    return matrices.shape[1] * (len(matrices) > 1)


@inlined
def operator_at(c: Cubature, point: int, number: int) -> Pointer:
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
            at(operator_at(c, group.lead, operator), begin * (c.size - skipped)),
            stride_of(c.operators),
            at(vector_at(c, group.slots, x), begin),
            end - begin,
            c.size - skipped,
            group.points,
            group.stride,
        )
        return
    for point in range(group.points):
        slot, blocks = slot_at(group, point), operator_at(c, group.lead + point, operator)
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
            slot, share = slot_at(group, point), c.shares[group.lead + point, term]
            add_scaled(
                vector_at(c, slot, MISS), vector_at(c, slot, ZERO), share, vector_at(c, slot, STATE), half
            )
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
