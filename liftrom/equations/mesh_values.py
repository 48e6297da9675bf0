"""Dirichlet values on a mesh that liftrom assembled.

No operator reads a fixed unknown, so the equation is that of a field which is zero there. The values enter as
they do at a grid's ends: added to each reading, and as loads. They are written into the snapshots afterwards,
and added to a reduced model's fields, whose modes are zero there.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from sympy import Add, Expr, S

from liftrom.arrays import Array, Indices, Point, columns_of
from liftrom.equations.statement import Equation, Given, Pair
from liftrom.equations.system import TIME
from liftrom.spaces.assembly import COMPONENTS, reading_of
from liftrom.spaces.forms import Products
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import POINTS, VALUE
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol


def added_by_fixed_values(equation: Equation, mesh: Mesh, field: str, operator: str) -> Expr:
    """What a field's values at the fixed unknowns add to its reading by an operator on POINTS."""
    values = dict(equation.fixed_values).get(field, S.Zero)
    places = {name: reading_of(name, operator) for name in names_in(values) & set(mesh.media)}
    known = mesh.site_sets[POINTS].places if places else {}
    return values.xreplace(
        {symbol(n): symbol(place) if place in known else S.Zero for n, place in places.items()}
    )


def _loads_in_time(pair: Pair, equation: Equation, mesh: Mesh) -> Iterator[Given]:
    """The forces of inertia and of friction with which moving values act on their neighbours."""
    own = (VALUE,) if mesh.components == 1 else COMPONENTS[: mesh.components]
    squares = tuple((1.0, (name, name)) for name in own)
    sums: list[tuple[Expr, int, Products]] = [
        (pair.density, 2, squares),
        (pair.density * pair.damping, 1, squares),
        (pair.viscosity, 1, tuple((1.0, (axis, axis)) for axis in mesh.axis_names)),
        *((part.coefficient, 1, part.products) for part in pair.given if part.role == "damping"),
    ]
    for coefficient, order, products in sums:
        for read in dict.fromkeys(second for _, (_, second) in products) if coefficient != 0 else ():
            if (
                pull := coefficient
                * added_by_fixed_values(equation, mesh, pair.position, read).diff(symbol(TIME), order)
            ) != 0:
                yield Given("load", POINTS, -pull, tuple((c, (a,)) for c, (a, b) in products if b == read))


def pull_of_moving_values(equation: Equation, space: Space) -> Expr:
    """The potential by which a complex field's moving values act on their neighbours, through the mass."""
    total = S.Zero
    for pair in equation.pairs:
        if isinstance(space, Mesh) and not pair.velocity:
            real, imaginary = (
                added_by_fixed_values(equation, space, name, VALUE).diff(symbol(TIME))
                for name in (pair.position, pair.momentum)
            )
            total += (imaginary * symbol(pair.position) - real * symbol(pair.momentum)) / pair.scale
    return total


def with_fixed_values(equation: Equation, mesh: Mesh, values: Mapping[str, Expr]) -> Equation:
    """The equation with these values at the fixed unknowns, each a sum of factors times the mesh's media."""
    equation = replace(equation, fixed_values=tuple(values.items()))
    slopes = {
        f"{field}_{axis}": field
        for field in values
        for axis in mesh.axis_names
        if equation.gradients[field] != 0
    }
    squares = Add(*(equation.gradients[field] * symbol(name) ** 2 / 2 for name, field in slopes.items()))
    pairs = [
        replace(pair, given=(*pair.given, *_loads_in_time(pair, equation, mesh)))
        if pair.velocity and pair.position in values
        else pair
        for pair in equation.pairs
    ]
    return replace(
        equation,
        pairs=tuple(pairs),
        gradients={field: S.Zero if field in values else own for field, own in equation.gradients.items()},
        potential=equation.potential + squares,
        slopes={**equation.slopes, **slopes},
    )


def stated_values(
    equation: Equation, space: Space, field: str, points: Sequence[Point], times: Array, rows: slice | Indices
) -> Array | float:
    """A field's stated values among these rows, (points, times, rows), with zero at the free unknowns."""
    values = dict(equation.fixed_values)
    values |= {p: values[q].diff(symbol(TIME)) for q, p in equation.velocities.items() if q in values}
    if field not in values:
        return 0.0
    known = {name: own[:, None, None] for name, own in columns_of(points).items()}
    media = {name: own[rows] for name, own in space.media.items()}
    return evaluate(values[field], known | media | {TIME: np.tile(times[:, None], (len(points), 1, 1))})


def write_fixed_values(equation: Equation, mesh: Mesh, point: Point, times: Array, snapshots: Array) -> None:
    """Put the values at the fixed unknowns into snapshots that are (fields, times, unknowns)."""
    for field, own in zip(equation.fields, snapshots, strict=True):
        own[None, :, mesh.fixed] = stated_values(equation, mesh, field, [point], times, mesh.fixed)
