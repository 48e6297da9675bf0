"""A field along one axis of a grid, between its nodes and up to the ends, where its conditions hold."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from sympy import Expr

from liftrom.arrays import Array, Indices
from liftrom.equations.statement import Condition, Equation
from liftrom.equations.system import TIME
from liftrom.spaces.grid import Axis, Grid
from liftrom.symbolic.expressions import symbol


def condition_at(equation: Equation, grid: Grid, field: str, axis: int, side: int) -> Condition:
    """A field's condition at one end, whether it is stated or not. A velocity has the rate of its field's."""
    position = {velocity: name for name, velocity in equation.velocities.items()}.get(field, field)
    for end in equation.conditions:
        if (end.field, end.axis) == (position, axis) and (end.side == side or end.kind == "periodic"):
            value = end.value if position == field else end.value.diff(symbol(TIME))
            return replace(end, field=field, side=side, value=value)
    return Condition(field, axis, side, grid.axes[axis].ends[side])  # type: ignore[arg-type]


@dataclass(frozen=True)
class Interpolation:
    """A site reads the sum of weights × the values at its nodes, plus each end's share × its value."""

    nodes: Indices
    """The nodes are (sites, order) for values, and (sites, order + 1) for slopes."""
    weights: Array
    ends: tuple[tuple[Array, Expr], ...]
    regular: slice
    """The sites that are inner nodes, whose values are copies and whose slopes are central differences."""

    def of(self, field: Array, axis: int) -> Array:
        """The field at the sites, without the ends' values."""
        out = np.empty((*field.shape[:axis], len(self.nodes), *field.shape[axis + 1 :]))
        given, taken, regular = field.swapaxes(axis, -1), out.swapaxes(axis, -1), self.regular
        if count := regular.stop - regular.start:
            near, middle = (
                [given[..., n : n + count] for n in self.nodes[regular.start]],
                self.nodes.shape[1] // 2,
            )
            if len(near) % 2 == 0:
                taken[..., regular] = near[middle - 1]
            else:
                weights = self.weights[regular.start]
                np.multiply(near[-1] - near[0], weights[-1], out=taken[..., regular])
                for k in range(1, middle):
                    taken[..., regular] += weights[-1 - k] * (near[-1 - k] - near[k])
        for site in (*range(regular.start), *range(regular.stop, len(self.nodes))):
            taken[..., site] = given[..., self.nodes[site]] @ self.weights[site]
        return out


def _inner(sites: Array, points: int, reach: int) -> slice:
    """The sites that are nodes with `reach` nodes to either side."""
    inner = np.flatnonzero((sites >= reach) & (sites < points - reach) & (sites % 1 == 0)).tolist()
    return slice(inner[0], inner[-1] + 1) if inner else slice(0, 0)


def _of_high_order(axis: Axis, order: int, held: list[int], sites: Array, slope: bool) -> Interpolation:
    """Lagrange's interpolation, through the field's mirror images beyond the ends, whose values are 0."""
    moves, centres = (
        np.arange(1 - slope - order // 2, order // 2 + 1),
        np.round(sites) if slope else np.floor(sites),
    )
    basis = [Polynomial.fromroots(np.delete(moves, k)) for k in range(len(moves))]
    weights = np.transpose(
        [p.deriv(slope)(sites - centres) / p(move) for p, move in zip(basis, moves, strict=True)]
    )
    nodes, signs = axis.sources(centres.astype(np.int64)[:, None] + moves, held)
    if not slope:  # A node without weight need not be read.
        nodes = np.where(weights, nodes, nodes[:, [order // 2 - 1]])
    return Interpolation(
        nodes, signs * weights / axis.spacing**slope, (), _inner(sites, axis.points, order // 2)
    )


def interpolation(
    equation: Equation, grid: Grid, field: str, axis: int, sites: Array, slope: bool
) -> Interpolation:
    """A field or its slope, to the grid's order. At order 2 that takes two nodes, or three for a slope.

    `sites` count spacings from the first node. The ends stand in for the nodes -1 and n.
    """
    own, ends = grid.axes[axis], [condition_at(equation, grid, field, axis, side) for side in (0, 1)]
    if grid.order > 2:
        held = [end.side for end in ends if end.kind != own.ends[end.side]]
        return _of_high_order(own, grid.order, held, sites, slope)
    n, h, periodic = own.points, own.spacing, own.boundary == "periodic"
    first = (np.round(sites) - 1 if slope else np.floor(sites)).astype(int)
    nodes = (first if periodic else np.clip(first, own.on_ends[0] - 1, n - 1 - slope - own.on_ends[1]))[
        :, None
    ] + np.arange(2 + slope)
    beyond, places = (nodes < 0, nodes >= n), nodes.astype(float)
    for side, end in enumerate(ends):
        if (end.kind, own.ends[side]) == ("dirichlet", "neumann"):  # It is held at the cell's face.
            places[beyond[side]] += 0.5 - side
    a, b = np.roll(places, 1, axis=1), np.roll(places, 2, axis=1)
    at = sites[:, None]
    weights = (2 * at - a - b) / ((places - a) * (places - b) * h) if slope else (at - a) / (places - a)
    shares = []
    for side, end in enumerate(ends):
        factor = {"dirichlet": 1, "neumann": (2 * side - 1) * h, "periodic": 2 * side - 1}[end.kind]
        if end.value != 0 and (share := factor * (weights * beyond[side]).sum(axis=1)).any():
            shares.append((share, end.value))
        if end.kind == "dirichlet":
            weights[beyond[side]] = 0
    nodes = nodes % n if periodic else np.clip(nodes, 0, n - 1)
    if not slope:  # A node without weight need not be read.
        nodes[:, 1] = np.where(weights[:, 1], nodes[:, 1], nodes[:, 0])
    return Interpolation(nodes, weights, tuple(shares), _inner(sites, n, 1))
