"""From a study to its space, its equation, its starts and its outputs."""

import math
from collections.abc import Collection

from sympy import Expr

from liftrom.arrays import Array
from liftrom.equations.kgz import kgz
from liftrom.equations.outputs import Output
from liftrom.equations.schrodinger import schrodinger
from liftrom.equations.statement import Condition, Equation, Given
from liftrom.equations.waves import WaveField, waves
from liftrom.imports.placement import read_start
from liftrom.readers.source import Source
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import Space
from liftrom.study.imported import count_nodes
from liftrom.study.matrices import mesh_of
from liftrom.study.outputs import parts_of
from liftrom.study.schema import KgzModel, SchrodingerModel, Study
from liftrom.study.settings import boundaries, expressions, field_names, layouts, parts, setting, starts
from liftrom.symbolic.expressions import names_in, symbol

MAX_NODES = 10**10


def space_of(study: Study) -> Space:
    if grid := study.grid:
        if (size := math.prod(grid.points)) > MAX_NODES:
            raise study.error(
                "grid", "points", f"that is {size:.3g} nodes, and the limit is {MAX_NODES:.0e}."
            )
        axes = zip(grid.domain, grid.points, layouts(study), strict=True)
        return Grid(tuple(Axis(*bounds, points, ends) for bounds, points, ends in axes), grid.symmetry)
    mesh = mesh_of(study, count_nodes)
    for each in expressions(study):
        if lacking := sorted(names_in(each.value) & set("xyz") - set(mesh.axis_names)):
            raise study.error(each.table, each.key, f"the coordinates have no column for {lacking[0]}.")
    return mesh


def _conditions(study: Study, space: Space) -> list[Condition]:
    """Those that say more than the grid does."""
    return [
        Condition(name, axis, side, end.kind, end.value)
        for name, axes in boundaries(study).items()
        for axis, ends in enumerate(axes)
        for side, end in enumerate(ends)
        if isinstance(space, Grid) and (end.value != 0 or end.kind != space.axes[axis].ends[side])
    ]


def equation_of(study: Study, space: Space) -> Equation:
    model, conditions = study.model, _conditions(study, space)
    if isinstance(model, KgzModel):
        return kgz()
    given = tuple(
        Given(role, name, part.coefficient)
        for role in ("stiffness", "damping", "load")
        for name, part in parts(study, role).items()
    )
    if isinstance(model, SchrodingerModel):
        return schrodinger(model.potential, model.dispersion, conditions, given)
    fields = [
        WaveField(
            name,
            f"{name}_t" if model.fields else "p",
            given=given,
            **{key: setting(study, name, key).value for key in ("wave_speed", "damping", "source")},
        )
        for name in field_names(study)
    ]
    used = names_in(model.potential) - set(study.parameter_names)
    slopes = _slopes(field_names(study), space, used)
    return waves(model.potential, fields, {slope: name for slope, (name, _) in slopes.items()}, conditions)


def _slopes(fields: Collection[str], space: Space, used: Collection[str]) -> dict[str, tuple[str, int]]:
    return {
        f"{name}_{axis}": (name, number)
        for name in fields
        for number, axis in enumerate(space.axis_names)
        if f"{name}_{axis}" in used
    }


def starts_of(study: Study, equation: Equation, space: Space) -> dict[str, Expr | Array] | None:
    """None if only the imported runs have one. KGZ has one of phi_t0 and varphi0."""
    stated = {name: each.value for name, each in starts(study).items() if each.value is not None}
    if next(iter(equation.starts)) not in stated:
        return None
    return {
        name: read_start(start, space, equation, name, {"t": 0.0}) if isinstance(start, Source) else start
        for name in equation.starts
        if (start := stated.get(name)) is not None
    }


def outputs_of(study: Study, equation: Equation, space: Space) -> tuple[Output, ...]:
    renamed = {
        symbol(stand_in): symbol(part + suffix)
        for name, own in equation.complex_fields.items()
        for suffix in ("", *(f"_{axis}" for axis in space.axis_names))
        for stand_in, part in zip(parts_of(name + suffix), own, strict=True)
    }
    inner = {*equation.fields, *(part.name for part in renamed.values())}
    if study.outputs and (clash := sorted(inner & set(study.parameter_names))):
        raise study.error("outputs", "", f"the parameter {clash[0]} is named like a field. Rename it.")
    outputs = []
    for name, table in study.outputs.items():
        try:
            positions = table.positions(
                name, space, {*study.outputs, *study.parameter_names, *equation.shown}
            )
        except ValueError as error:
            raise study.error("outputs", f"{name}.at", str(error)) from None
        expression = table.expression.xreplace(renamed)
        used = names_in(expression) - {*study.parameter_names, *equation.fields}
        slopes = _slopes(equation.fields, space, used)
        outputs += [
            Output(name, table.kind, expression, at, slopes, place) for place, at in positions.items()
        ]
    return tuple(outputs)
