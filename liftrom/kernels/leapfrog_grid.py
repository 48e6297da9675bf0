"""Leapfrog on a grid, as one fused pass: q at the next step overwrites q at the step before.

Fields are flat, with ghosts around each axis, so a loop runs through many rows at once and leaves
rubbish in the ghosts, which are then set. A slab is all the nodes with one index on the first axis.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import types

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import inlined, intrinsic, kernel, part
from liftrom.kernels.lanes import POINTER, Pointer, at, first
from liftrom.kernels.pointwise import Pointwise, call_first_argument
from liftrom.kernels.subnormals import flush_subnormals, restore_subnormals, tidy

_SIGNATURE = types.void(*[POINTER] * 4, *[types.int64] * 4)


@dataclass(frozen=True)
class Update(Pointwise):
    """The fields at the next step. It is compiled once for all sizes of grid."""

    sources: tuple[tuple[str, int, int, int], ...]
    """Each input's array ("now", "out" or "constants"), its field, an axis from the last, and a shift."""
    signature: ClassVar[Any] = _SIGNATURE

    def opening(self) -> tuple[list[str], list[str]]:
        reads = [
            f"{array}[{index} * stride + {shift} * {('1', 'row', 'plane')[axis]} + i]"
            for array, index, axis, shift in self.sources
        ]
        head = "def loop(now, out, constants, parameters, stride, row, plane, count):"
        lines = [head, "    lanes.distinct_pointers()"]
        # The nodes before are carried over in registers, which costs less than loads across two vectors.
        for number, (array, index, axis, shift) in enumerate(self.sources):
            if axis == 0 and shift < 0:
                lines.append(f"    carried{number} = {array}[{index} * stride + {shift}]")
                nearer = self.sources.index((array, index, 0, shift + 1))
                reads[number] = f"carried{number}; carried{number} = field{nearer}"
        return lines, reads

    def closing(self) -> list[str]:
        # Only in so short a loop does the counting show.
        short = len(self.outputs) == 1 and self.outputs[0].is_polynomial()
        return ["    lanes.four_vectors_a_turn()"] if short else []


@intrinsic
def _call_update(
    _typing: Any,
    address: Any,
    now: Any,
    out: Any,
    constants: Any,
    parameters: Any,
    stride: Any,
    row: Any,
    plane: Any,
    count: Any,
) -> Any:
    return types.void(types.int64, *_SIGNATURE.args), call_first_argument


class LeapfrogGrid(NamedTuple):
    levels: Array
    """(2, fields, stride): q at even steps, and at odd ones."""
    constants: Array
    """(coefficients that vary in space, stride)"""
    origin: int
    """Where the first slab starts."""
    slabs: int
    slab: int
    """A slab's length, with ghosts and padding."""
    row: int
    lines: Indices
    """Where a slab's unbroken lines of nodes start."""
    length: int
    """The length of such a line."""
    reach: int
    """How many nodes away the stencil reads, which is the number of ghosts at each end."""
    ghosts: Indices
    """(ghosts in a slab, 3): each one's place, the node that it follows, and the factor on that."""
    ends: Indices
    """(ghost slabs that are not zero, 4): where its field starts, its number, its source's and the factor."""
    function: int
    parameters: Array
    clock: int
    """Where t lies among the parameters."""
    block: int
    """The number of slabs that are advanced at once."""
    strip: int
    """The width of the strips in which those are taken, so that a wide stencil's rows stay in the nearest
    cache; or 0 for none."""
    depth: int
    """The number of steps that they go through while they are in the cache."""
    start: float
    dt: float
    floor: float


@inlined
def _level(s: LeapfrogGrid, step: int, slab: int) -> Pointer:
    return at(first(s.levels), (step & 1) * s.levels.shape[1] * s.levels.shape[2] + s.origin + slab * s.slab)


@part
def _set_ghosts(s: LeapfrogGrid, step: int, begin: int, end: int) -> None:
    for ghost in range(len(s.ghosts)):
        place, node, factor = s.ghosts[ghost, 0], s.ghosts[ghost, 1], float(s.ghosts[ghost, 2])
        q = _level(s, step, begin)
        for _ in range(begin, end):
            q[place] = factor * q[node] if factor else 0.0
            q = at(q, s.slab)
    for ghost in range(len(s.ends)):
        if begin <= s.ends[ghost, 2] < end:
            offset, factor = s.ends[ghost, 0], float(s.ends[ghost, 3])
            source = at(_level(s, step, s.ends[ghost, 2]), offset)
            target = at(_level(s, step, s.ends[ghost, 1]), offset)
            for i in range(s.slab):
                target[i] = factor * source[i]


@part
def _leap(s: LeapfrogGrid, step: int, begin: int, end: int) -> None:
    """Take these slabs from this step to the next."""
    s.parameters[s.clock] = s.start + step * s.dt
    whole = (end - begin) * s.slab
    width, pitch = (s.strip, s.slab) if s.strip else (whole, whole)
    for column in range(0, pitch, width):
        for place in range(column, whole, pitch):
            _call_update(
                s.function,
                at(_level(s, step, begin), place),
                at(_level(s, step + 1, begin), place),
                at(first(s.constants), s.origin + begin * s.slab + place),
                first(s.parameters),
                s.levels.shape[2],
                s.row,
                s.slab,
                min(width, pitch - column),
            )
    _set_ghosts(s, step + 1, begin, end)


@part
def _leap_and_save(s: LeapfrogGrid, step: int, begin: int, end: int, out: Array, save: int) -> bool:
    """Leap, and save q and p, the difference of q across the leap. Returns whether all is finite."""
    fields, stride, nodes = s.levels.shape[1], s.levels.shape[2], len(s.lines) * s.length
    # In 1D a slab is one node, and they all make one line.
    slabs, length = (1, end - begin) if s.slab == 1 else (end - begin, s.length)
    finite, rate = True, 0.5 / s.dt
    for leapt in (False, True):
        if leapt:
            _leap(s, step, begin, end)
        for field in range(fields):
            for slab in range(begin, begin + slabs):
                for line in range(len(s.lines)):
                    place, node = field * stride + s.lines[line], slab * nodes + line * length
                    now, other = at(_level(s, step, slab), place), at(_level(s, step + 1, slab), place)
                    q, p = at(first(out[field, save]), node), at(first(out[fields + field, save]), node)
                    if leapt:
                        for i in range(length):
                            q[i], p[i] = now[i], rate * (other[i] - p[i])
                    else:
                        for i in range(length):
                            p[i] = other[i]
    for field in range(2 * fields):
        finite &= tidy(out[field, save][begin * nodes : end * nodes], s.floor)
    return finite


@kernel
def close(s: LeapfrogGrid, step: int, and_leap: bool) -> None:
    """Set the ghosts of values that the caller has put in place."""
    begin = np.int64(0)  # numba would compile the parts once more for a literal.
    _set_ghosts(s, step, begin, s.slabs)
    if and_leap:
        _leap(s, step, begin, s.slabs)


@kernel
def leap(s: LeapfrogGrid, step: int, stop: int, every: int, out: Array, shift: int) -> int:
    """Go on from q at `step` and the next. Returns the last step saved with finite values.

    Step n × every is saved as out[:, n + shift]. A wave of `depth` steps runs through the slabs, each `reach`
    slabs behind the one before. Each also starts that much later and wraps around, for a periodic axis.
    """
    control, reached = flush_subnormals(), stop
    while step < reached:
        depth, next_save = min(s.depth, stop - step), (step // every + 1) * every
        for front in range(0, s.slabs + 2 * (depth - 1) * s.reach, s.block):
            due = next_save
            for lag in range(depth):
                now, saved = step + 1 + lag, step + 1 + lag == due
                due += every if saved else 0
                behind = lag * s.reach
                begin = max(front - 2 * behind, 0) + behind
                end = min(front + s.block - 2 * behind, s.slabs) + behind
                for turn in (0, s.slabs):
                    low, high = max(begin - turn, 0), min(end - turn, s.slabs)
                    if low < high and not saved:
                        _leap(s, now, low, high)
                    elif low < high and not _leap_and_save(s, now, low, high, out, now // every + shift):
                        reached = min(reached, now - every)
        step += depth
    restore_subnormals(control)
    return reached
