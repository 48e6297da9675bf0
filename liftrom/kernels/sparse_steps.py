"""Both schemes for any equation on any space, given its rates as sparse matrices and pointwise loops.

Only the driven fields have rows: a position whose momentum is its velocity follows from that.
"""

import math
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, STALLED, judge
from liftrom.kernels.lanes import LANES, Pointer, at, first, load, splat, store, total
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.sparse import Inverse, Sliced, multiply, solve
from liftrom.kernels.subnormals import flush_subnormals, restore_subnormals, tidy

_EXTRAPOLATION = tuple(map(tuple, EXTRAPOLATION))
_EPSILON = float(np.finfo(float).eps)
ADDRESS, INPUTS, OUTPUTS, STRIDE, SITES, PARAMETERS, CLOCK, READS = range(8)


class Model(NamedTuple):
    """residual = constant + matrix @ work. Fields lie `width` apart, with zeros after their nodes."""

    work: Array
    """The fields, each force's inputs and outputs, and the midpoint rule's unknown rates."""
    matrix: Sliced
    constant: Array
    residual: Array
    scratch: Array
    read: Sliced
    """The matrix from the fields to the readings on sites other than the nodes."""
    readings: int
    """Where those lie in `work`."""
    zeros: Array
    forces: Indices
    """(forces, 8): a loop's ADDRESS, where its arguments lie, where t does, and whether it READS a field."""
    parameters: Array
    driven: Indices
    """(driven fields, 2): where the field lies, and where the position that it moves does, or -1."""
    width: int
    start: float
    dt: float
    floor: float


@part
def _evaluate(m: Model, t: float, new_time: bool) -> None:
    work = first(m.work)
    multiply(m.read, work, first(m.zeros), at(work, m.readings))
    for index in range(len(m.forces)):
        if new_time or m.forces[index, READS]:
            m.parameters[m.forces[index, CLOCK]] = t
            call_pointwise(
                m.forces[index, ADDRESS],
                at(work, m.forces[index, INPUTS]),
                at(work, m.forces[index, OUTPUTS]),
                at(first(m.parameters), m.forces[index, PARAMETERS]),
                m.forces[index, STRIDE],
                m.forces[index, SITES],
            )
    multiply(m.matrix, work, first(m.constant), first(m.residual))


@kernel
def evaluate_residual(m: Model, t: float) -> None:
    _evaluate(m, t, np.bool_(True))


@part
def _save(m: Model, y: Pointer, out: Array, save: int) -> bool:
    finite = True
    for field in range(len(out)):
        source, target = at(y, field * m.width), out[field, save]
        for i in range(len(target)):
            target[i] = source[i]
        finite &= tidy(target, m.floor)
    return finite


class Implicit(NamedTuple):
    """The midpoint rule seeks the rates k of the driven fields, and `work` holds the midpoint they give."""

    state: Array
    rates: Array
    """k, which is a part of `work`."""
    history: Array
    """(HISTORY, rates), in rotation."""
    inverse: Inverse
    """Nearly the inverse of minus the residual's derivative by k."""
    noise: float
    """The factor by which cancellation in the residual may magnify round-off."""


@part
def _relax(m: Model, s: Implicit) -> tuple[float, float]:
    """Move k by the solved residual. Returns the norms of the midpoint's change and of the midpoint."""
    y, middle, h = first(s.state), first(m.work), splat(m.dt / 2)
    change = size = 0.0
    for index in range(len(m.driven)):
        own, position, row = m.driven[index, 0], m.driven[index, 1], index * m.width
        k, residual = at(first(s.rates), row), at(first(m.residual), row)
        scale, moves, squares = at(first(s.inverse.scale), row), splat(0.0), splat(0.0)
        for i in range(0, m.width, LANES):
            move = load(scale, i) * load(residual, i)
            rate = load(k, i) + move
            value = load(y, own + i) + h * rate
            store(k, i, rate)
            store(middle, own + i, value)
            if position >= 0:
                value = load(y, position + i) + h * value
                store(middle, position + i, value)
            moves += move * move
            squares += value * value
        change += total(moves) * (m.dt / 2) ** (4 if position >= 0 else 2)
        size += total(squares)
    return math.sqrt(change), math.sqrt(size)


@inlined
def _earlier(s: Implicit, step: int, row: int) -> Pointer:
    return at(first(s.history), step % HISTORY * len(s.rates) + row)


@part
def _guess(m: Model, s: Implicit, step: int, known: int) -> None:
    y, middle, h = first(s.state), first(m.work), splat(m.dt / 2)
    w0, w1, w2, w3 = _EXTRAPOLATION[min(known, HISTORY)]
    for index in range(len(m.driven)):
        own, position, row = m.driven[index, 0], m.driven[index, 1], index * m.width
        k0, k1 = _earlier(s, step - 1, row), _earlier(s, step - 2, row)
        k2, k3 = _earlier(s, step - 3, row), _earlier(s, step - 4, row)
        for i in range(0, m.width, LANES):
            rate = splat(w0) * load(k0, i) + splat(w1) * load(k1, i)
            rate += splat(w2) * load(k2, i) + splat(w3) * load(k3, i)
            value = load(y, own + i) + h * rate
            store(first(s.rates), row + i, rate)
            store(middle, own + i, value)
            if position >= 0:
                store(middle, position + i, load(y, position + i) + h * value)


@part
def _advance(m: Model, s: Implicit, step: int) -> None:
    y, middle, dt = first(s.state), first(m.work), splat(m.dt)
    for index in range(len(m.driven)):
        own, position, row = m.driven[index, 0], m.driven[index, 1], index * m.width
        k, kept = at(first(s.rates), row), _earlier(s, step, row)
        for i in range(0, m.width, LANES):
            store(kept, i, load(k, i))
            store(y, own + i, load(y, own + i) + dt * load(k, i))
            if position >= 0:
                store(y, position + i, load(y, position + i) + dt * load(middle, own + i))


@part
def _settle(m: Model, s: Implicit, t: float, patience: int, rate: float) -> tuple[bool, float]:
    verdict, sweep, previous = GOING, 0, 0.0
    while verdict == GOING and sweep < patience:
        _evaluate(m, t, sweep == 0)
        solve(s.inverse, m.residual, m.scratch)
        change, size = _relax(m, s)
        verdict, rate = judge(sweep, change, previous, size, rate)
        if sweep > 0 and previous <= change <= s.noise * _EPSILON * size < math.inf:
            return True, 1.0
        sweep, previous = sweep + 1, change
    return verdict != GOING and verdict != STALLED, rate


@kernel
def midpoint_steps(
    m: Model, s: Implicit, step: int, stop: int, known: int, patience: int, every: int, out: Array, shift: int
) -> int:
    """Steps until `stop`, or until one does not settle in `patience` sweeps. Returns the step reached.

    The last `known` steps guide the first guess. Step n × every is saved as out[:, n + shift].
    """
    control, rate = flush_subnormals(), 1.0
    while step < stop:
        _guess(m, s, step, known)
        settled, rate = _settle(m, s, m.start + (step + 0.5) * m.dt, patience, rate)
        if not settled:
            break
        _advance(m, s, step)
        step, known = step + 1, known + 1
        if step % every == 0:
            _save(m, first(s.state), out, step // every + shift)
    restore_subnormals(control)
    return step


@part
def _kick(m: Model, inverse: Inverse, kick: float, drift: float) -> None:
    y, kicked, drifted = first(m.work), splat(kick), splat(drift)
    for index in range(len(m.driven)):
        p, q, row = at(y, m.driven[index, 0]), at(y, m.driven[index, 1]), index * m.width
        residual, scale = at(first(m.residual), row), at(first(inverse.scale), row)
        for i in range(0, m.width, LANES):
            velocity = load(p, i) + kicked * load(scale, i) * load(residual, i)
            store(p, i, velocity)
            store(q, i, load(q, i) + drifted * velocity)


@kernel
def leapfrog_steps(
    m: Model, inverse: Inverse, step: int, stop: int, every: int, out: Array, shift: int
) -> int:
    """Step as `midpoint_steps` does, but return the last step saved with finite values.

    `work` holds q at step + 1, and p half a step before. The inverse is that of M + R dt/2.
    """
    control, reached = flush_subnormals(), step
    for now in range(step + 1, stop + 1):
        _evaluate(m, m.start + now * m.dt, np.bool_(True))
        solve(inverse, m.residual, m.scratch)
        if now % every:
            _kick(m, inverse, m.dt, m.dt)
            continue
        _kick(m, inverse, m.dt / 2, 0.0)
        if not _save(m, first(m.work), out, now // every + shift):
            break
        _kick(m, inverse, m.dt / 2, m.dt)
        reached = now
    restore_subnormals(control)
    return reached
