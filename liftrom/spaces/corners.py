"""The corners of the cells between a grid's nodes, as sites for an energy in any derivatives.

A corner takes each slope along its cell's edge, and each second derivative at its node. For |grad q|²/2 this
gives the usual stencil. One site at a cell's centre would leave a chequerboard mode with no energy.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.spaces.grid import End, Grid, sides_of
from liftrom.spaces.sites import VALUE, Sites

SLOTS = 3
"""Along one axis a node has a corner to either side, and it owns the corner on a Dirichlet end beside it."""


def operator_name(derivative: str, flipped: Collection[End]) -> str:
    """The name of a derivative, such as xy, of a field that is `flipped` at some ends: see Axis.folded."""
    return " ".join([derivative, *(f"{axis}{side}" for axis, side in flipped)])


def towards(axis: int) -> str:
    """The place that is 1 where a corner's cell lies above it along this axis, and -1 where below."""
    return f"towards_{axis}_"


def marks(end: End) -> tuple[str, str, str]:
    """The places that are 1 on a Dirichlet end; at the last node; and there, if the cell reaches the end."""
    return "on_{}{}_".format(*end), "last_{}{}_".format(*end), "leaving_{}{}_".format(*end)


@cache
def corner_places(axes: int) -> tuple[str, ...]:
    """The names of the places that corners have and nodes lack."""
    return tuple(
        name for axis in range(axes) for name in (towards(axis), *marks((axis, 0)), *marks((axis, 1)))
    )


def _operator(grid: Grid, name: str, indices: Sequence[Indices], ways: Sequence[Indices]) -> sparse.csr_array:
    """The product, site by site, of one difference along each axis."""
    derivative, *ends = ("" if name == VALUE else name).split(" ")
    flipped, count = [(int(end[0]), int(end[1])) for end in ends], len(indices[0])
    columns, entries = np.zeros((count, 1), np.int64), np.ones((count, 1))
    for number, (axis, index, way) in enumerate(zip(grid.axes, indices, ways, strict=True)):
        order = derivative.count(grid.axis_names[number])
        moves, weights = [([0], [1]), ([0, 1], [-1, 1]), ([-1, 0, 1], [1, -2, 1])][order]
        nodes, signs = axis.sources(index[:, None] + way[:, None] * moves, sides_of(flipped, number))
        own = signs * weights * (way[:, None] / axis.spacing) ** order
        columns = np.hstack([axis.points * columns + node[:, None] for node in nodes.T])
        entries = np.hstack([entries * factor[:, None] for factor in own.T])
    rows = np.arange(count).repeat(columns.shape[1])
    matrix = sparse.csr_array((entries.ravel(), (rows, columns.ravel())), shape=(count, grid.size))
    matrix.eliminate_zeros()
    return matrix


def corners(grid: Grid, nodes: Indices, operators: Iterable[str]) -> Sites:
    """The corners that belong to these nodes, with the operators of these names."""
    slots, dimensions = (SLOTS,) * len(grid.axes), range(len(grid.axes))
    numbers = (nodes[:, None] * math.prod(slots) + np.arange(math.prod(slots))).ravel()
    owners, exists = np.unravel_index(numbers, (*grid.shape, *slots)), np.ones(len(numbers), bool)
    for axis, index, slot in zip(grid.axes, owners, owners[len(slots) :], strict=False):
        last = [index == 0, index == axis.points - 1]
        exists &= (
            (slot < 2) | last[0] & (axis.ends[0] == "dirichlet") | last[1] & (axis.ends[1] == "dirichlet")
        )
        exists &= ~(last[0] & (slot == 0) & axis.on_ends[0] | last[1] & (slot == 1) & axis.on_ends[1])
    if grid.symmetry and grid.axes[0].low == 0:
        exists &= numbers > 0  # The corner that faces the centre has no weight.
    numbers, owners = numbers[exists], tuple(own[exists] for own in owners)
    indices, ways, places = [], [], dict[str, Array]()
    for number, axis, index, slot in zip(dimensions, grid.axes, owners, owners[len(slots) :], strict=False):
        ways.append(way := np.where(slot < 2, 2 * slot - 1, np.where(index, -1, 1)))
        indices.append(at := index - way * (slot == 2))
        places[towards(number)] = way.astype(np.int8)
        for side, (node, outward) in enumerate([(0, -1), (axis.points - 1, 1)]):
            found = (at == node + outward, at == node, (at == node) & (way == outward))
            places |= zip(marks((number, side)), found, strict=True)
    positions, middles = grid.positions(indices), grid.axes[0].positions(indices[0] + ways[0] / 2)
    weights = grid.areas(0, middles) * grid.axes[0].spacing / 2 ** len(slots)
    if grid.symmetry:  # Near the centre, q_r / r is right only with the r at which the slope is taken.
        positions = {"r": middles}
    return Sites(
        numbers,
        weights,
        positions | grid.media_at(positions) | places,
        {name: _operator(grid, name, indices, ways) for name in operators},
    )
