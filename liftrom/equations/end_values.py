"""What the values at a grid's ends add to a reading on its edges or corners.

An operator reads the field with zero at every end. The rest is an expression in the sites' places and t.
"""

import sympy
from sympy import Expr, S

from liftrom.equations.ends import condition_at
from liftrom.equations.statement import Condition, Equation
from liftrom.spaces.corners import marks, towards
from liftrom.spaces.edges import AT_ENDS
from liftrom.spaces.grid import End, Grid
from liftrom.spaces.sites import EDGES
from liftrom.symbolic.expressions import symbol


def held_ends(equation: Equation, grid: Grid, field: str) -> tuple[End, ...]:
    """The grid's Neumann ends at which this field has a value."""
    own = (end for end in equation.conditions if (end.field, end.kind) == (field, "dirichlet"))
    return tuple(sorted((e.axis, e.side) for e in own if grid.axes[e.axis].ends[e.side] == "neumann"))


def flipped_ends(equation: Equation, grid: Grid, field: str) -> tuple[End, ...]:
    """The ends beyond which this field goes on otherwise than the grid says: held, or clamped."""
    clamped = ((end.axis, end.side) for end in equation.conditions if end.field == field and end.clamped)
    return tuple(sorted({*held_ends(equation, grid, field), *clamped}))


def _share(grid: Grid, end: Condition, order: int) -> Expr:
    """The factor on an end's value in a corner's difference of this order along the end's axis."""
    axis, outward = grid.axes[end.axis], 2 * end.side - 1
    (on, last, leaving), h = map(symbol, marks((end.axis, end.side))), sympy.Rational(axis.spacing)
    if axis.ends[end.side] == "dirichlet":
        return [on, outward * (on + leaving) / h, (last - 2 * on * int(end.clamped)) / h**2][order]
    slope = outward * h * (2 if axis.on_ends[end.side] else 1)
    in_ghost = {"dirichlet": 2, "neumann": slope, "periodic": outward}[end.kind]
    return in_ghost * [S.Zero, outward * leaving / h, last / h**2][order]


def _along(grid: Grid, value: Expr, ends: list[Condition], order: int, bare: bool) -> Expr:
    """One end's value, as a difference along another axis reads it. If `bare`, without that axis's ends."""
    axis, x = grid.axes[ends[0].axis], symbol(grid.axis_names[ends[0].axis])
    read = value.diff(x, order)
    if order == 1:
        read = read.xreplace({x: x + symbol(towards(ends[0].axis)) * sympy.Rational(axis.spacing) / 2})
    low, high = ({x: sympy.Rational(bound)} for bound in (axis.low, axis.high))
    for end in ends if bare else ():
        own = (value.diff(x) if end.kind == "neumann" else value).xreplace((low, high)[end.side])
        own = value.xreplace(high) - value.xreplace(low) if end.kind == "periodic" else own
        read -= _share(grid, end, order) * own if not own.has(S.NaN, S.ComplexInfinity) else 0
    return read


def added_by_ends(equation: Equation, grid: Grid, sites: str, name: str) -> Expr:
    """What the ends add to the reading of this symbol: a field, or one of its derivatives."""
    field, derivative = (
        (equation.slopes[name], equation.derivative(name)) if name in equation.slopes else (name, "")
    )
    ends = [
        [condition_at(equation, grid, field, axis, side) for side in (0, 1)] for axis in range(len(grid.axes))
    ]
    total = S.Zero
    for end in (end for pair in ends for end in pair if end.value != 0):
        if sites == EDGES:
            if end.kind == "dirichlet" or (end.kind, end.side) == ("periodic", 1):
                share = (2 * end.side - 1) / sympy.Rational(grid.axes[0].spacing) if derivative else S.Half
                total += share * symbol(AT_ENDS[end.side]) * end.value
            continue
        value, orders = end.value, [derivative.count(axis) for axis in grid.axis_names]
        for other, order in enumerate(orders):
            if other != end.axis:  # Where two ends meet, only the one on the earlier axis counts.
                value = _along(grid, value, ends[other], order, bare=other < end.axis)
        total += _share(grid, end, orders[end.axis]) * value
    return total
