"""The midpoint rule for M q'' = b - K q - R q' + forces(q, t), by Newton's method with kept factors.

With h = dt/2, a step seeks the mean velocity v for which

    (M/h + R + h K) v = b - K q + M p/h + forces(q + h v, t + h),

and then q gains dt v, and p becomes 2 v - p. Anderson's acceleration (Walker and Ni 2011) makes up for the
few directions in which the factored tangent is out of date, so that it seldom needs to be factored anew.
"""

import math
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.lanes import LANES, Pointer, at, first, load, splat, store
from liftrom.kernels.panels import (
    Panels,
    SymmetricFactors,
    add_product,
    add_transposed_product,
    solve_symmetric,
)
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.products import copy, dot
from liftrom.kernels.subnormals import flush_subnormals, restore_subnormals

SWEEPS = 24
"""The most corrections with one set of factors in one step."""
TOLERANCE, _NOISE = 1e-12, 1e-7
"""A step ends when its error is this share of |v| + |q|/dt; or the second share, if round-off stalls it."""
GOING, STALE, UNSETTLED, INADMISSIBLE = range(4)
"""Why `newton_steps` has returned."""
ADDRESS, INPUTS, OUTPUTS, STRIDE, SITES, PARAMETERS, CLOCK, GUARD = range(8)
Q, P, V, BEFORE, MIDDLE, KNOWN, MOVE, LAST_MOVE, LAST_TARGET, BEST, ROOM, VECTORS = range(12)
"""The rows of `Newton.vectors`. BEFORE is the last step's v, and KNOWN the right side without the forces."""
STEP, FEWEST, WASTED = range(3)
"""The entries of `Newton.counts`: FEWEST sweeps that a step took with these factors, and those beyond."""


class Newton(NamedTuple):
    vectors: Array
    """(VECTORS, unknowns), padded to whole lanes."""
    history: Array
    """(SWEEPS, 2, unknowns): orthonormal changes of the correction, and those of the corrected v."""
    sums: Array
    counts: Indices
    constant: Array
    start: Panels
    """[-K, M/h]"""
    matrix: Panels
    """M/h + R + h K"""
    read: Panels
    """From q to the readings of all forces."""
    spread: Panels
    """The transpose of the matrix that takes the outputs of all forces to the unknowns."""
    inputs: Array
    held_inputs: Array
    """Those that no reading changes, with zeros in the place of the readings."""
    outputs: Array
    forces: Indices
    """(forces, 8): a loop's ADDRESS, where its arguments and t lie, and where its GUARD does, or -1."""
    parameters: Array
    time: float
    dt: float
    floor: float
    """A correction so small that it may be round-off, however small the fields are."""


@inlined
def _row(vectors: Array, row: int) -> Pointer:
    return at(first(vectors), row * vectors.shape[1])


@part
def _combine(out: Pointer, a: float, x: Pointer, b: float, y: Pointer, size: int) -> None:
    for i in range(0, size, LANES):
        store(out, i, splat(a) * load(x, i) + splat(b) * load(y, i))


@part
def _residual(s: Newton) -> None:
    """Put the residual at V into MOVE."""
    v, middle, move = _row(s.vectors, V), _row(s.vectors, MIDDLE), _row(s.vectors, MOVE)
    _combine(middle, 1.0, _row(s.vectors, Q), s.dt / 2, v, len(s.constant))
    add_product(s.read, middle, 1.0, first(s.held_inputs), first(s.inputs))
    for index in range(len(s.forces)):
        s.parameters[s.forces[index, CLOCK]] = s.time + (s.counts[STEP] + 0.5) * s.dt
        call_pointwise(
            s.forces[index, ADDRESS],
            at(first(s.inputs), s.forces[index, INPUTS]),
            at(first(s.outputs), s.forces[index, OUTPUTS]),
            at(first(s.parameters), s.forces[index, PARAMETERS]),
            s.forces[index, STRIDE],
            s.forces[index, SITES],
        )
    add_product(s.matrix, v, -1.0, _row(s.vectors, KNOWN), move)
    add_transposed_product(s.spread, first(s.outputs), s.sums, move)


@kernel
def evaluate_residual(s: Newton) -> None:
    """Bring the inputs, the outputs and the residual in MOVE up to date with V."""
    _residual(s)


@part
def _accelerate(s: Newton, depth: int) -> int:
    """Take V to the mix of the corrected iterates whose correction is least. Returns the history's depth."""
    size, v, move = len(s.constant), _row(s.vectors, V), _row(s.vectors, MOVE)
    _combine(v, 1.0, v, 1.0, move, size)
    if depth >= 0:
        new = at(first(s.history), 2 * depth * size)
        _combine(new, 1.0, move, -1.0, _row(s.vectors, LAST_MOVE), size)
        _combine(at(new, size), 1.0, v, -1.0, _row(s.vectors, LAST_TARGET), size)
        whole = dot(new, new, size)
        for earlier in range(depth):
            old = at(first(s.history), 2 * earlier * size)
            _combine(new, 1.0, new, -dot(old, new, size), old, 2 * size)
        left = dot(new, new, size)
        if left > 1e-12 * whole:
            _combine(new, 1 / math.sqrt(left), new, 0.0, new, 2 * size)
        else:  # The changes have become dependent, so the history begins again.
            depth = -1
    copy(_row(s.vectors, LAST_MOVE), move, size)
    copy(_row(s.vectors, LAST_TARGET), v, size)
    for earlier in range(depth + 1):
        old = at(first(s.history), 2 * earlier * size)
        _combine(v, 1.0, v, -dot(old, move, size), at(old, size), size)
    return depth + 1


@part
def _settle(s: Newton, factors: SymmetricFactors, reach: float) -> int:
    """The sweeps that V took to converge; or 0, with V at the best iterate after the first."""
    size, v, move, best = len(s.constant), _row(s.vectors, V), _row(s.vectors, MOVE), _row(s.vectors, BEST)
    depth, least, last, stalled = np.int64(-1), math.inf, 0.0, 0
    copy(best, v, size)
    for sweep in range(SWEEPS):
        _residual(s)
        solve_symmetric(factors, move, _row(s.vectors, ROOM), s.sums)
        change, scale = math.sqrt(dot(move, move, size)), math.sqrt(dot(v, v, size)) + reach
        if not change + scale < math.inf:  # Beyond where the energy is defined: go halfway back.
            _combine(v, 0.5, v, 0.5, best, size)
            depth = np.int64(-1)
            continue
        stalled = 0 if change < 0.8 * least else stalled + 1
        # What is left after this correction is about as much smaller as this one is than the last.
        left, last = change * min(1.0, 4 * change / last) if sweep > 0 else change, change
        if left <= TOLERANCE * scale or (stalled > 2 and change <= _NOISE * scale + s.floor):
            _combine(v, 1.0, v, 1.0, move, size)
            return sweep + 1
        if sweep > 0 and change < least:
            least = change
            copy(best, v, size)
        if stalled > 4:
            break
        depth = _accelerate(s, depth)
    copy(v, best, size)
    return 0


@part
def _admissible(s: Newton) -> bool:
    for index in range(len(s.forces)):
        if s.forces[index, GUARD] >= 0:
            guard = at(first(s.outputs), s.forces[index, GUARD])
            for site in range(s.forces[index, SITES]):
                if guard[site] <= 0:
                    return False
    return True


@kernel
def newton_steps(
    s: Newton, factors: SymmetricFactors, stop: int, worth: int, every: int, out: Array, shift: int
) -> int:
    """Step until `stop`, from the guess in V, and return why it ended. Step n × every is out[:, n + shift].

    The factors are STALE once they have wasted as many sweeps as new ones are `worth`.
    """
    control, status, size = flush_subnormals(), GOING, len(s.constant)
    q, p, v, before = _row(s.vectors, Q), _row(s.vectors, P), _row(s.vectors, V), _row(s.vectors, BEFORE)
    fields, _, nodes = out.shape
    while s.counts[STEP] < stop and status == GOING:
        add_product(s.start, q, 1.0, first(s.constant), _row(s.vectors, KNOWN))
        sweeps = _settle(s, factors, math.sqrt(dot(q, q, size)) / s.dt)
        if not sweeps or not _admissible(s):
            status = INADMISSIBLE if sweeps else UNSETTLED
            break
        for i in range(0, size, LANES):
            mean = load(v, i)
            store(q, i, load(q, i) + splat(s.dt) * mean)
            store(p, i, mean + mean - load(p, i))
            # The mean velocities are smooth even where stiff modes make p alternate.
            store(v, i, mean + mean - load(before, i))
            store(before, i, mean)
        s.counts[STEP] += 1
        s.counts[FEWEST] = min(s.counts[FEWEST], sweeps)
        s.counts[WASTED] += sweeps - s.counts[FEWEST]
        if s.counts[WASTED] > worth:
            status = STALE
        if s.counts[STEP] % every == 0:
            for field in range(fields):
                source = at(p, (field - fields // 2) * nodes) if 2 * field >= fields else at(q, field * nodes)
                for i in range(nodes):
                    out[field, s.counts[STEP] // every + shift, i] = source[i]
    restore_subnormals(control)
    return status
