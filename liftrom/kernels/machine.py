"""The compiled time loop that all reduced models share.

A step is a short table of block operations, which the integrators write (see program.py). Each
parameter point has a slot of memory; operands are offsets into it, or into the constants that all share.
"""

import math
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, kernel, part
from liftrom.kernels.contractions import TOGETHER, contract, contract_symmetric, contract_together
from liftrom.kernels.iteration import GOING, SETTLED, judge
from liftrom.kernels.lanes import LANES, Pointer, at, first, load, splat, store, total
from liftrom.kernels.pointwise import call_pointwise
from liftrom.kernels.products import add_combination, add_product, copy, dot

ADD, COMBINE, COMBINE_SHARED, PRODUCT, PRODUCT_SHARED = range(5)
CONTRACT, CONTRACT_SYMMETRIC, CALL, WEIGH, DOT = range(5, 10)
_KIND, _OUT, _BASE, _SCALE, _OPERAND, _X, _ROWS, _WIDTH = range(8)
DIFFERENCES = 10
"""Backward differences of the forcing that are kept, to guess the next one."""
BLOWN_UP = 1e10
"""Growth of the state's norm after its first step, at which a run counts as diverged though it is finite."""


class Machine(NamedTuple):
    operations: Indices
    """(operations, 8): those of the start, then a step's preparation, first guess, sweep and finish."""
    phases: tuple[int, int, int, int]
    """Where each of the last four begins."""
    constants: Array
    record: int
    record_size: int
    """What is saved: the tally, the state and, if `staggered`, the midpoint."""
    staggered: bool
    """Then the values at a time are known only once its step is taken."""
    state: int
    state_size: int
    midpoint: int
    unknowns: int
    """The size of the midpoint, which is laid out as the leading part of the state."""
    forcing: int
    forcing_size: int
    spare: int
    """Room for the contraction rate, a copy of the midpoint, and the DIFFERENCES."""


@part
def _execute(operations: Indices, begin: int, end: int, slot: Pointer, constants: Pointer) -> None:
    for index in range(begin, end):
        kind, operand = operations[index, _KIND], operations[index, _OPERAND]
        out, base = at(slot, operations[index, _OUT]), at(slot, operations[index, _BASE])
        x, scale = at(slot, operations[index, _X]), slot[operations[index, _SCALE]]
        rows, width = operations[index, _ROWS], operations[index, _WIDTH]
        if kind == ADD:
            for j in range(0, width, LANES):
                store(out, j, load(base, j) + splat(scale) * load(x, j))
        elif kind <= COMBINE_SHARED:
            add_combination(
                out, base, scale, at(slot if kind == COMBINE else constants, operand), x, rows, width
            )
        elif kind <= PRODUCT_SHARED:
            add_product(out, base, scale, at(slot if kind == PRODUCT else constants, operand), x, rows, width)
        elif kind == CONTRACT:
            contract(out, at(constants, operand), x, rows, width)
        elif kind == CONTRACT_SYMMETRIC:
            contract_symmetric(out, at(constants, operand), x, rows, width, 1, 1)
        elif kind == CALL:
            call_pointwise(operand, x, out, base, width, rows)
        elif kind == WEIGH:
            for j in range(0, width, LANES):
                store(out, j, load(x, j) * load(constants, operand + j))
        else:
            out[0] = base[0] + scale * dot(x, at(slot, operand), width)


@part
def _prepare_together(
    operations: Indices, begin: int, end: int, slots: Pointer, stride: int, constants: Pointer
) -> None:
    """Prepare the step of TOGETHER points, reading each tensor once for all."""
    for index in range(begin, end):
        kind, rows, width = operations[index, _KIND], operations[index, _ROWS], operations[index, _WIDTH]
        out, x = at(slots, operations[index, _OUT]), at(slots, operations[index, _X])
        if kind == CONTRACT:
            contract_together(out, at(constants, operations[index, _OPERAND]), x, rows, width, stride)
        elif kind == CONTRACT_SYMMETRIC:
            tensor = at(constants, operations[index, _OPERAND])
            contract_symmetric(out, tensor, x, rows, width, TOGETHER, stride)
        else:
            for point in range(TOGETHER):
                _execute(operations, index, index + 1, at(slots, point * stride), constants)


@inlined
def _distance_and_norm(x: Pointer, other: Pointer, size: int) -> tuple[float, float]:
    distance = norm = splat(0.0)
    for j in range(0, size, LANES):
        difference = load(x, j) - load(other, j)
        distance += difference * difference
        norm += load(x, j) * load(x, j)
    return math.sqrt(total(distance)), math.sqrt(total(norm))


@inlined
def _guess_next_forcing(m: Machine, slot: Pointer, step: int) -> None:
    """Newton's backward series, cut at its smallest term, since a high order harms a large step."""
    forcing, size = at(slot, m.forcing), m.forcing_size
    differences = at(slot, m.spare + LANES + m.unknowns)
    least, last = math.inf, 0
    for order in range(min(step + 1, DIFFERENCES)):
        difference, squares = at(differences, order * size), splat(0.0)
        for j in range(0, size, LANES):
            new = load(forcing, j)
            store(forcing, j, new - load(difference, j))
            store(difference, j, new)
            squares += new * new
        if total(squares) < least:
            least, last = total(squares), order
    for j in range(0, size, LANES):
        guess = splat(0.0)
        for order in range(last, -1, -1):
            guess += load(differences, order * size + j)
        store(forcing, j, guess)


@inlined
def _settle(m: Machine, slot: Pointer, early: bool) -> bool:
    """Sweep to round-off, from the guessed forcing. An `early` guess is poor, and flatters the rate."""
    midpoint, before = at(slot, m.midpoint), at(slot, m.spare + LANES)
    verdict, sweep, previous = GOING, 0, 0.0
    while verdict == GOING:
        copy(before, midpoint, m.unknowns)
        _execute(m.operations, m.phases[2], m.phases[3], slot, first(m.constants))
        change, norm = _distance_and_norm(midpoint, before, m.unknowns)
        verdict, slot[m.spare] = judge(sweep, change, previous, norm, slot[m.spare])
        sweep, previous = sweep + 1, change
        if early and verdict == SETTLED and sweep < 3 and change > 1e-15 * norm:
            verdict = GOING
    return verdict == SETTLED


@part
def _eliminate(rows: Array) -> None:
    """Solve the augmented system by Gauss-Jordan with pivoting, and leave the solution in the last column."""
    size = len(rows)
    for column in range(size):
        pivot = column
        for i in range(column, size):
            pivot = i if abs(rows[i, column]) > abs(rows[pivot, column]) else pivot
        scale = 1 / rows[pivot, column]
        for j in range(column, size + 1):
            rows[pivot, j], rows[column, j] = rows[column, j], rows[pivot, j] * scale
        for i in range(size):
            factor = rows[i, column] if i != column else 0.0
            for j in range(column, size + 1):
                rows[i, j] -= factor * rows[column, j]


@part
def _newton(m: Machine, slot: Pointer, system: Array) -> bool:
    """Find the sweep's fixed point directly, where the step is too large for sweeps to contract."""
    size, midpoint, guess = m.unknowns, at(slot, m.midpoint), at(slot, m.spare + LANES)
    copy(guess, at(slot, m.state), size)
    verdict, iteration, previous, rate = GOING, 0, 0.0, 1.0
    while verdict == GOING and iteration < 25:
        nudge = 1e-7 * (_distance_and_norm(guess, guess, size)[1] or 1.0)
        for column in range(size, -1, -1):
            copy(midpoint, guess, size)
            if column < size:
                midpoint[column] += nudge
            _execute(m.operations, m.phases[2], m.phases[3], slot, first(m.constants))
            for i in range(size):
                residual = midpoint[i] - guess[i]
                system[i, column] = residual if column == size else (system[i, size] - residual) / nudge
        for i in range(size):
            system[i, i] += 1
        _eliminate(system)
        for i in range(size):
            midpoint[i] = guess[i] + system[i, size]
        change, norm = _distance_and_norm(midpoint, guess, size)
        copy(guess, midpoint, size)
        verdict, rate = judge(iteration, change, previous, norm, 1.0 if iteration == 0 else rate)
        iteration, previous = iteration + 1, change
    slot[m.spare] = 1.0
    return verdict == SETTLED


@kernel
def run(m: Machine, slots: Array, save_every: int, out: Array, survived: Indices) -> None:
    """Fill `out`, (points, times, record). A point that diverges has `survived` cut to its last good step."""
    points, stride = slots.shape
    constants, steps = first(m.constants), (out.shape[1] - 1) * save_every + m.staggered
    system, limits = np.empty((m.unknowns, m.unknowns + 1)), np.empty(points)
    for lead in range(0, points, TOGETHER):
        stop = min(lead + TOGETHER, points)
        for point in range(lead, stop):
            slot = at(first(slots), point * stride)
            copy(at(first(out), point * out.shape[1] * m.record_size), at(slot, m.record), m.record_size)
            survived[point], slot[m.spare] = steps, 1.0
            _execute(m.operations, 0, m.phases[0], slot, constants)
        for step in range(steps):
            together = stop - lead == TOGETHER
            if together:
                _prepare_together(
                    m.operations, m.phases[0], m.phases[1], at(first(slots), lead * stride), stride, constants
                )
            for point in range(lead, stop):
                if survived[point] < step:
                    continue
                slot = at(first(slots), point * stride)
                state = at(slot, m.state)
                if not together:
                    _execute(m.operations, m.phases[0], m.phases[1], slot, constants)
                _execute(m.operations, m.phases[1], m.phases[2], slot, constants)
                solved = True
                if m.phases[2] < m.phases[3]:
                    solved = _settle(m, slot, step < 3) or _newton(m, slot, system)
                    _guess_next_forcing(m, slot, step)
                _execute(m.operations, m.phases[3], len(m.operations), slot, constants)
                norm, reached = math.sqrt(dot(state, state, m.state_size)), step + 1 - m.staggered
                if step == 0:  # A start at rest does not show the units of the velocity.
                    limits[point] = BLOWN_UP * (1 + norm)
                if not (solved and norm < limits[point]):
                    survived[point] = step
                elif save_every == 1 or reached % save_every == 0:
                    save = point * out.shape[1] + reached // save_every
                    copy(at(first(out), save * m.record_size), at(slot, m.record), m.record_size)
