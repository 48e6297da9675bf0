"""The terms that the conditions at a grid's ends add to the energy and to the rates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import sympy
from sympy import Expr, S

from liftrom.equations.ends import condition_at
from liftrom.equations.statement import Condition, Equation, Pair
from liftrom.equations.system import TIME, Term, spread_terms
from liftrom.errors import InputError
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Grid
from liftrom.symbolic.expressions import names_in, symbol


def conditions(equation: Equation, grid: Grid) -> list[Condition]:
    """The stated conditions, and those that go without saying at Neumann ends, where a slope may pull."""
    stated = {(end.field, end.axis, end.side) for end in equation.conditions}
    return list(equation.conditions) + [
        Condition(name, axis, side, "neumann")
        for name, axis, side in product(
            dict.fromkeys(equation.slopes.values()), range(len(grid.axes)), (0, 1)
        )
        if grid.axes[axis].ends[side] == "neumann" and (name, axis, side) not in stated
    ]


def _pull(end: Condition, equation: Equation, grid: Grid) -> Expr:
    """The force of the potential's slope terms across a Neumann end. It is zero where that end is free."""
    normal = {n: u for n, u in equation.slopes.items() if equation.derivative(n) == grid.axis_names[end.axis]}
    ends = {name: condition_at(equation, grid, field, end.axis, end.side) for name, field in normal.items()}
    stated = {symbol(name): own.value for name, own in ends.items() if own.kind == "neumann"}
    own = (equation.potential.diff(symbol(name)) for name, field in normal.items() if field == end.field)
    pull = sympy.Add(*own).xreplace(stated)
    if not names_in(pull) & {*equation.fields, *equation.slopes}:
        return pull
    if end.value != 0:
        raise InputError(
            f"boundary: the slope of {end.field} at the {('low', 'high')[end.side]} end cannot be set, since "
            "the force that would hold it depends on the fields. Give a value there, or the slope 0, which "
            "leaves the end free."
        )
    return S.Zero


def _of_gradient(end: Condition, coefficient: Expr, grid: Grid, pull: Expr = S.Zero) -> list[Term]:
    """What the condition adds to the integral of coefficient × |grad u|²/2 with the value 0 at that end."""
    place, flux = (end.axis, end.side), coefficient * end.value
    if end.kind == "neumann":
        return spread_terms(
            (1 - 2 * end.side) * (flux + pull), (end.field,), Form("flux", ends=(place,)), grid
        )
    tie = Form("tie", ends=(place,))
    terms = spread_terms(-flux, (end.field,), tie, grid)
    if end.kind == "periodic":  # The last edge reaches the first node's value plus this one.
        terms += spread_terms(flux, (end.field,), Form("tie", ends=((end.axis, 0),)), grid)
    return terms + spread_terms(flux * end.value / 2, (), tie, grid)


def end_energy(end: Condition, equation: Equation, grid: Grid) -> list[Term]:
    """The terms that one condition adds to the energy."""
    pull = _pull(end, equation, grid) if end.kind == "neumann" else S.Zero
    return _of_gradient(end, equation.gradients.get(end.field, S.Zero), grid, pull)


def end_supplies(pair: Pair, equation: Equation, grid: Grid) -> Iterator[Term]:
    """The terms in a velocity's rate by which an end absorbs, and a moving one drags by viscosity."""
    for end in (end for end in equation.conditions if end.field == pair.position):
        yield from spread_terms(
            -end.impedance, (pair.momentum,), Form("flux", ends=((end.axis, end.side),)), grid
        )
        for term in _of_gradient(replace(end, value=end.value.diff(symbol(TIME))), pair.viscosity, grid):
            if term.fields:
                yield Term(-term.coefficient, (), term.form)
