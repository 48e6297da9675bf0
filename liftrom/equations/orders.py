"""Where differences of order 4 and 8 can be used."""

from functools import partial
from itertools import product

import numpy as np

from liftrom.arrays import Point, spans
from liftrom.equations.statement import Equation
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import places_of
from liftrom.symbolic.expressions import names_in

_MOST_CONTRAST = {4: 14.0, 8: 7.5}
"""The most that the coefficients at a link's two nodes may add up to, over the one at its middle.

Links that span two spacings have a negative weight, so beyond this the stiffness may not be positive.
"""
_BLOCK = 2**18


def obstacle(equation: Equation, grid: Grid) -> str | None:
    """What keeps this equation on this grid to order 2, if anything does."""
    if grid.symmetry:
        return "a radial grid"
    if any(end.impedance != 0 for end in equation.conditions):
        return "an absorbing end"
    if any(end.value != 0 for end in equation.conditions):
        return "a boundary whose value, slope or gain is not 0"
    return None


def abrupt_place(equation: Equation, grid: Grid, point: Point) -> dict[str, float] | None:
    """A position at which the medium changes too abruptly for the grid's order, if there is one."""
    coefficients = {*equation.gradients.values(), *(pair.viscosity for pair in equation.pairs)}
    forms = [Form("stiffness", c) for c in coefficients if names_in(c) & set(places_of(grid))]
    slab = grid.size // grid.shape[0]
    for form, number, block in product(forms, range(len(grid.axes)), spans(grid.size, max(_BLOCK, slab))):
        rows = slice(block.start, min(block.stop + slab, grid.size))
        short, upwards, downwards = (
            grid.links((number, side), rows, (), span) for side, span in [(1, 1), (1, 2), (0, 2)]
        )
        values = partial(form.values, grid, point=point)
        # The two long links that cover a short one go up from its lower node, and down from its upper one.
        upper = short.others - rows.start
        within = np.flatnonzero((upper >= 0) & (upper < len(upper)) & (short.conductances > 0))
        covering = values(upwards.places)[within] + values(downwards.places)[upper[within]]
        if (bad := within[covering > _MOST_CONTRAST[grid.order] * values(short.places)[within]]).size:
            return {axis: float(short.places[axis][bad[0]]) for axis in grid.axis_names}
    return None
