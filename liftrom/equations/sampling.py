"""A field or its slope at given positions, as a sparse operator on the values at the nodes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array, Indices
from liftrom.equations.ends import Interpolation, interpolation
from liftrom.equations.mesh_sampling import at_positions, places_at, reading
from liftrom.equations.statement import Equation
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.symbolic.expressions import symbol


@dataclass(frozen=True)
class EndShare:
    """What a boundary's value adds at each position: the sum of weights × the value at some places."""

    value: Expr
    places: Mapping[str, Array]
    weights: Array
    """The weights, like the places along each axis, are (positions, terms)."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """The samples of a field are matrix @ field[nodes], plus the shares of the boundary's values."""

    field: str
    nodes: Indices
    """The nodes that are read, in rising order."""
    matrix: sparse.csr_array
    ends: tuple[EndShare, ...] = ()


def interpolations(
    equation: Equation, grid: Grid, field: str, along: int | None, places: Sequence[Array]
) -> Iterator[tuple[int, Interpolation]]:
    """How to take a field, or its slope `along` an axis, along each axis in turn.

    A slope is taken first, and then carried along the other axes, to the slopes of their ends' values.
    """
    for axis in sorted(range(len(places)), key=lambda axis: axis != along):
        line = interpolation(equation, grid, field, axis, places[axis], axis == along)
        if along not in (None, axis):
            across = symbol(grid.axis_names[along or 0])
            line = replace(line, ends=tuple((shares, value.diff(across)) for shares, value in line.ends))
        yield axis, line


def _product(lines: Mapping[int, Interpolation], scale: Array) -> tuple[dict[int, Indices], Array]:
    """The nodes along each axis and the weights of a product of interpolations, each (positions, terms)."""
    nodes, weights = dict[int, Indices](), scale[:, None]
    for axis, line in lines.items():
        nodes = {other: own.repeat(line.nodes.shape[1], axis=1) for other, own in nodes.items()}
        nodes[axis] = np.tile(line.nodes, weights.shape[1])
        weights = (weights[:, :, None] * line.weights[:, None]).reshape(len(scale), -1)
    return nodes, weights


def _on_grid(
    equation: Equation, grid: Grid, field: str, along: int | None, positions: Array
) -> tuple[sparse.csr_array, tuple[EndShare, ...]]:
    steps = [
        ((x - axis.positions(np.zeros(1))) / axis.spacing).round(11)
        for x, axis in zip(positions.T, grid.axes, strict=True)
    ]
    remaining, ends = dict(interpolations(equation, grid, field, along, steps)), []
    nodes, weights = _product(remaining, np.ones(len(positions)))
    columns = np.ravel_multi_index([nodes[axis] for axis in sorted(nodes)], grid.shape)
    rows = np.indices(columns.shape)[0]
    matrix = sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), (len(rows), grid.size))
    for done in list(remaining):
        for shares, value in remaining.pop(done).ends:
            # Along the axes that are still to come, the end's value is taken at the nodes.
            nodes, weights = _product(remaining, shares)
            places = {
                name: grid.axes[axis].positions(nodes[axis]) if axis in nodes else positions[:, [axis]]
                for axis, name in enumerate(grid.axis_names)
            }
            ends.append(EndShare(value, places, weights))
    return matrix, tuple(ends)


def _narrowed(field: str, matrix: sparse.csr_array, ends: tuple[EndShare, ...] = ()) -> Sampling:
    """The sampling by a matrix over all the unknowns, cut down to those that it reads."""
    # Slicing the matrix would take memory for every node of the space.
    nodes, columns = np.unique(matrix.indices, return_inverse=True)
    narrow = sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(nodes)))
    return Sampling(field, nodes.astype(np.int64), narrow, ends)


def sampling(
    equation: Equation, space: Space, field: str, along: int | str | None, positions: Array
) -> Sampling:
    """The operator for a field, or for one of `Output.slopes`, at positions that are (count, axes)."""
    if not isinstance(space, Grid):
        return _narrowed(field, reading(space, at_positions(space, positions), along))
    assert not isinstance(along, str)
    return _narrowed(field, *_on_grid(equation, space, field, along, positions))


def sampled_places(space: Space, positions: Array) -> dict[str, Array]:
    """Where the samples are really taken, and the media there. On a mesh that may be at a node nearby."""
    if not isinstance(space, Grid):
        return places_at(space, at_positions(space, positions))
    places = dict(zip(space.axis_names, positions.T, strict=True))
    return places | space.media_at(places)
