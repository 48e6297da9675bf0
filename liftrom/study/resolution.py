"""The space, the equation, the starts and the outputs that a study states."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from sympy import Expr, S

from liftrom.arrays import Array
from liftrom.equations.kgz import kgz
from liftrom.equations.orders import obstacle
from liftrom.equations.outputs import Output
from liftrom.equations.schrodinger import schrodinger
from liftrom.equations.statement import Condition, Equation, Given
from liftrom.equations.waves import WaveField, waves
from liftrom.errors import InputError
from liftrom.imports.placement import read_nodal, read_start
from liftrom.readers.source import Source
from liftrom.spaces.assembly import as_one_field
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space
from liftrom.study.imported import count_nodes
from liftrom.study.matrices import mesh_of
from liftrom.study.meshing import assembled_space, on_mesh
from liftrom.study.messages import warn
from liftrom.study.models import KgzModel, SchrodingerModel, WaveModel
from liftrom.study.outputs import parts_of
from liftrom.study.schema import Study
from liftrom.study.settings import (
    ROLES,
    WAVE_KEYS,
    axes_of,
    boundaries,
    expressions,
    field_names,
    field_tables,
    parts,
    setting,
    starts,
)
from liftrom.study.solid_table import SolidModel
from liftrom.study.solids import components_read, solid_of
from liftrom.study.user_sites import count_unknowns, on_nodes_only, site_readings, with_user_sites
from liftrom.symbolic.expressions import names_in, symbol

MAX_NODES = 10**10


def read_media(study: Study, space: Space) -> dict[str, Array]:
    """The values at the nodes of each field from a file that an expression uses."""
    used, media = names_in(*(each.value for each in expressions(study))), {}
    for name in sorted(used & study.media.keys()):
        try:
            media[name] = read_nodal(study.media[name], space)
        except InputError as error:
            raise study.error("model.define", name, str(error)) from None
    return media


def space_of(study: Study) -> Space:
    if grid := study.grid:
        if (size := math.prod(grid.points)) > MAX_NODES:
            raise study.error(
                "grid", "points", f"that is {size:.3g} nodes, and the limit is {MAX_NODES:.0e}."
            )
        bare = Grid(axes_of(study), grid.symmetry, grid.order)
        return replace(bare, media=read_media(study, bare))
    if study.mesh:
        return assembled_space(study, read_media)
    has_sites = study.matrices and study.matrices.sites
    mesh = mesh_of(study, count_unknowns if has_sites else count_nodes)
    mesh = with_user_sites(study, mesh) if has_sites else mesh
    for each in expressions(study):
        on_nodes = on_nodes_only(study, each.value) if each.key == "potential" else each.value
        if lacking := sorted(names_in(on_nodes) & set("xyz") - set(mesh.axis_names)):
            raise study.error(each.table, each.key, f"the coordinates have no column for {lacking[0]}.")
    return replace(mesh, media=read_media(study, mesh))


def _conditions(
    study: Study, space: Space, waves: Mapping[str, WaveField], used: Collection[str]
) -> list[Condition]:
    """The conditions that say more than the grid does. `used` are the potential's derivatives."""
    found = []
    for name, axes in boundaries(study).items():
        assert isinstance(space, Grid)
        for number, side, end in ((n, side, ends[side]) for n, ends in enumerate(axes) for side in (0, 1)):
            table, layout = setting(study, name, "boundary").table, space.axes[number].ends[side]
            clamped = end.name == "clamped" and f"{name}_{2 * space.axis_names[number]}" in used
            impedance = waves[name].impedance if end.name == "absorbing" else S.Zero
            if clamped and layout != "dirichlet":
                cause = f"{name} is clamped at an end where another field has no fixed value."
                raise study.error(table, "boundary", f"{cause} Fix them all there.")
            if end.name == "absorbing" and impedance == 0:
                cause = f"an absorbing end lets out waves of the wave_speed, which is 0 for {name}."
                raise study.error(table, "boundary", f"{cause} Give that speed, or use a layer of damping.")
            if end.value != 0 or end.kind != layout or clamped or impedance != 0:
                found.append(Condition(name, number, side, end.kind, end.value, clamped, impedance))
    return found


def _waves(study: Study, model: WaveModel, space: Space, given: tuple[Given, ...]) -> Equation:
    names = field_names(study)
    fields = {
        name: WaveField(
            name,
            f"{name}_t" if model.fields else "p",
            given=given,
            **{key: setting(study, name, key).value for key in WAVE_KEYS},
        )
        for name in names
    }
    used = names_in(model.potential) - {*study.parameter_names, *names, *study.media}
    slopes = {
        slope: name
        for name in names
        for slope in sorted(used)
        if re.fullmatch(f"{name}_[xyzr]{{1,2}}", slope)
    }
    slopes |= site_readings(study)
    conditions = _conditions(study, space, fields, slopes)
    clamps = [
        n for n, axes in boundaries(study).items() if any(e.name == "clamped" for ends in axes for e in ends)
    ]
    if clamps and not any(end.clamped for end in conditions):
        message = (
            'the potential has no second derivative across the clamped ends, so they act as "dirichlet".'
        )
        warn(study.origin, setting(study, clamps[0], "boundary").table, "boundary", message)
    return waves(model.potential, list(fields.values()), slopes, conditions)


def equation_of(study: Study, space: Space) -> Equation:
    model = study.model
    given = tuple(
        Given(role, name, part.coefficient) for role in ROLES for name, part in parts(study, role).items()
    )
    if isinstance(model, KgzModel):
        equation = kgz()
    elif isinstance(model, SchrodingerModel):
        own = {name: setting(study, name, "dispersion").value for name in field_tables(study)}
        equation = schrodinger(
            model.potential, own or model.dispersion, _conditions(study, space, {}, ()), given
        )
    elif isinstance(model, SolidModel):
        equation = solid_of(study, model, space)
    else:
        equation = _waves(study, model, space, given)
    if isinstance(space, Mesh) and space.assembled:
        equation = on_mesh(study, equation, space)
    if clash := sorted(study.media.keys() & set(equation.fields)):
        raise study.error("model.define", clash[0], "the equation has a field of this name. Choose another.")
    if isinstance(space, Grid) and space.order != 2 and (cause := obstacle(equation, space)):
        raise study.error("grid", "order", f"order {space.order} cannot be used with {cause}. Use order = 2.")
    return equation


def _slopes(fields: Collection[str], space: Space, used: Collection[str]) -> dict[str, tuple[str, int | str]]:
    return {
        f"{name}_{axis}": (name, number)
        for name in fields
        for number, axis in enumerate(space.axis_names)
        if f"{name}_{axis}" in used
    }


def starts_of(study: Study, equation: Equation, space: Space) -> dict[str, Expr | Array] | None:
    """The stated starts, or None if only the imported runs have one. KGZ has one of phi_t0 and varphi0."""
    stated = {name: each.value for name, each in starts(study).items() if each.value is not None}
    if next(iter(equation.starts)) not in stated:
        return None
    stated |= {name: as_one_field(start) for name, start in stated.items() if isinstance(start, tuple)}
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
        used = names_in(expression) - {*study.parameter_names, *study.media, *equation.fields}
        try:
            slopes = _slopes(equation.fields, space, used) | components_read(
                equation, space, expression, used
            )
        except InputError as error:
            raise study.error("outputs", f"{name}.{table.kind}", str(error)) from None
        outputs += [
            Output(name, table.kind, expression, at, slopes, place) for place, at in positions.items()
        ]
    return tuple(outputs)
