"""From [mesh] to a Mesh, and from its boundaries to the loads and the fixed values of an equation."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array
from liftrom.equations.mesh_values import with_fixed_values
from liftrom.equations.statement import Equation, Given, Pair
from liftrom.errors import InputError
from liftrom.readers.bodies import read_mesh_file
from liftrom.spaces.assembly import COMPONENTS, assemble
from liftrom.spaces.cells import SHAPES, Body, box, family, of_order
from liftrom.spaces.elements import check_cells, describe_place
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import POINTS, VALUE
from liftrom.spaces.space import Space
from liftrom.study.models import SchrodingerModel
from liftrom.study.schema import Study
from liftrom.study.selections import Groups, select
from liftrom.study.settings import expressions, field_names
from liftrom.study.solid_table import SolidModel
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, names_in, symbol
from liftrom.symbolic.separation import separated

_BYTES_FOR_AN_ENTRY = 100
"""What a run holds at least, for each entry of the operators on the quadrature points."""


class _Target(NamedTuple):
    """One value of one [[mesh.boundary]], and what it acts on."""

    boundary: int
    kind: str
    field: str
    component: int
    value: Expr


def _error(study: Study, boundary: int, key: str, message: str) -> InputError:
    return study.error(f"mesh.boundary #{boundary}", key, message)


def _check_size(study: Study, cells: int, nodes: int, dimension: int) -> None:
    """Refuse, before the assembly fills the memory, what not even the whole machine could run."""
    components = dimension if isinstance(study.model, SolidModel) else 1
    need = _BYTES_FOR_AN_ENTRY * cells * nodes**2 * (dimension + 1) * components
    if hasattr(os, "sysconf") and need > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise study.error(
            "mesh",
            "cells" if study.mesh and study.mesh.box else "file",
            f"{cells:,} cells of {nodes} nodes are too large to assemble and factor: they need over "
            f"{need / 1e9:,.0f} GB of memory, and this machine has {memory / 1e9:.0f} GB. Use fewer cells"
            + (", or order = 1." if nodes > 2**dimension else "."),
        )


def _body(study: Study) -> tuple[Body, Groups]:
    table = study.mesh
    assert table
    if table.box and table.cells:
        order, dimension = table.order or 1, len(table.box)
        _check_size(study, math.prod(table.cells), (order + 1) ** dimension, dimension)
        return box(table.box, table.cells, order), {}
    assert table.file
    file = read_mesh_file(table.file)
    try:
        body, numbers = of_order(Body(file.points, file.cells), table.order)
        kind, extents = next(iter(body.cells)), np.ptp(body.points, axis=0)
        dimension = SHAPES[family(kind)].dimension
        if len(extents) < dimension or (extents[dimension:] > 1e-9 * extents.max()).any():
            space = ("on the x axis", "in the plane of x and y", "in space")[dimension - 1]
            way_out = (
                "Move them there; or, for a shell or a frame, mesh it as a solid, or use [matrices.sites]."
            )
            raise InputError(f"its {kind} cells must lie {space}, and do not. {way_out}")
        body = replace(body, points=body.points[:, :dimension])
        check_cells(body)
    except InputError as error:
        raise study.error("mesh", "file", f"{table.file}: {error}") from None
    _check_size(study, sum(map(len, body.cells.values())), body.cells[kind].shape[1], dimension)
    return body, {name: {k: numbers[own] for k, own in group.items()} for name, group in file.groups.items()}


def _targets(study: Study, dimension: int) -> list[_Target]:
    """Every value of every boundary. A complex one is two, and a component that is left free has none."""
    assert study.mesh
    is_solid, targets = isinstance(study.model, SolidModel), []
    slots = [("u", k) for k in range(dimension)] if is_solid else [(name, 0) for name in field_names(study)]
    for number, table in enumerate(study.mesh.boundary, 1):
        kind, values = table.kind, table.values
        if kind == ("neumann" if is_solid else "traction"):
            way_out = "traction, a force for each area" if is_solid else "neumann, the outward slope"
            raise _error(study, number, kind, f'equation = "{study.model.equation}" has none. Use {way_out}.')
        if len(values) != len(slots) and (
            len(values) > 1 or (is_solid and kind == "traction" and values != (0,))
        ):
            names = ", ".join(COMPONENTS[:dimension] if is_solid else field_names(study))
            raise _error(study, number, kind, f"it has {len(values)} values. Give one for each of {names}.")
        if None in values and not is_solid:
            way_out = "All fields share their fixed nodes, so give each a value, or leave this boundary out."
            raise _error(study, number, kind, f'only a component of a solid can be "free". {way_out}')
        for (field, component), value in zip(slots, values * len(slots), strict=False):
            if value is not None and isinstance(study.model, SchrodingerModel):
                parts = zip(("real", "imag"), sympy.expand_complex(value).as_real_imag(), strict=True)
                targets += [_Target(number, kind, f"{field}_{part}", 0, own) for part, own in parts]
            elif value is not None:
                targets.append(_Target(number, kind, field, component, value))
    return targets


def _shapes(study: Study, targets: list[_Target]) -> dict[tuple[str, Expr], list[_Target]]:
    """The Dirichlet values as shapes in space, for each field and each factor in t and the parameters."""
    shapes, changing = dict[tuple[str, Expr], list[_Target]](), {"t", *study.parameter_names}
    for target in (target for target in targets if target.kind == "dirichlet"):
        for profile, factor in separated(target.value, names_in(target.value) - changing).items():
            if mixed := sorted(names_in(profile) & changing):
                raise _error(
                    study,
                    target.boundary,
                    "dirichlet",
                    f"{format_expression(profile)} mixes the position with {mixed[0]}. Write the value as "
                    "a sum of shapes in space, each times a function of t and the parameters.",
                )
            shapes.setdefault((target.field, factor), []).append(target._replace(value=profile))
    return shapes


def _surface(boundary: int) -> str:
    return f"boundary{boundary}"


def _fixed_medium(number: int) -> str:
    return f"fixed{number + 1}_"


def surface_places(space: Space, table: str) -> dict[str, Array]:
    """The places at which the load of the [[mesh.boundary]] with this label is taken, if it has one."""
    sites = space.site_sets.get(_surface(int(table.partition("#")[2]))) if isinstance(space, Mesh) else None
    return dict(sites.places) if sites else {}


def _check_axes(study: Study, dimension: int) -> None:
    """A file's number of axes is known only now."""
    if isinstance(study.model, SolidModel) and dimension == 1:
        way_out = "For a bar, state a wave with a potential in q_x."
        raise study.error("mesh", "", f"a solid needs two or three axes. {way_out}")
    own = {*study.parameter_names, *study.media, *field_names(study)}
    for axis, each in product("xyz"[dimension:], expressions(study)):
        pattern = rf"{axis}|\w+_{axis}(_real_|_imag_)?|u{axis}(_\w)?"
        if lacking := sorted(name for name in names_in(each.value) - own if re.fullmatch(pattern, name)):
            cause = f"it uses {lacking[0]}, but the mesh has no axis {axis}."
            raise study.error(each.table, each.key, f"{cause} Leave that out, or give a mesh that has it.")


def assembled_space(study: Study, read_media: Callable[[Study, Mesh], Mapping[str, Array]]) -> Mesh:
    """The Mesh of [mesh]. Where two Dirichlet boundaries share a node, the later one gives its value."""
    assert study.mesh
    body, groups = _body(study)
    (size, dimension), selected = body.points.shape, {}
    _check_axes(study, dimension)
    for number, table in enumerate(study.mesh.boundary, 1):
        try:
            selected[number] = select(body, groups, table.on)
        except InputError as error:
            raise _error(study, number, "on", str(error)) from None
        if table.kind != "dirichlet" and not selected[number].facets.any():
            cause = f"it selects nodes but no whole facet, so a {table.kind} has nothing to act on."
            raise _error(study, number, "on", f"{cause} Select a larger part of the boundary.")
    targets, identity = _targets(study, dimension), sparse.eye_array(size, format="csr")
    media = read_media(study, Mesh(identity, identity, np.ones(size), body.points))
    holder = np.zeros((size, dimension if isinstance(study.model, SolidModel) else 1), int)
    for target in (target for target in targets if target.kind == "dirichlet"):
        holder[selected[target.boundary].nodes, target.component] = target.boundary
    if holder.all():
        raise study.error(
            "mesh", "boundary", "every node is fixed, so nothing moves. Use more cells, or order = 2."
        )
    places, values = dict(zip("xyz", body.points.T, strict=False)) | dict(media), dict[str, Array]()
    for number, parts in enumerate(_shapes(study, targets).values()):
        own = values[_fixed_medium(number)] = np.zeros(holder.shape)
        for part in parts:
            nodes = holder[:, part.component] == part.boundary
            own[nodes, part.component] += evaluate(
                part.value, {name: x[nodes] for name, x in places.items()}
            ).real
            if not (finite := np.isfinite(own).all(axis=1)).all():
                place = describe_place(body.points[finite.argmin()])
                raise _error(study, part.boundary, "dirichlet", f"it is not finite at {place}. Make it so.")
    loaded = {target.boundary for target in targets if target.kind != "dirichlet" and target.value != 0}
    return assemble(
        body, holder > 0, {_surface(n): selected[n].facets for n in sorted(loaded)}, values, media
    )


def _load(target: _Target, pair: Pair, equation: Equation) -> Given:
    """The load of a traction or a slope. That of a complex field's imaginary part moves its real part."""
    surface, imaginary = _surface(target.boundary), target.field == pair.momentum
    if target.kind == "traction":
        return Given("load", surface, target.value, ((1.0, (COMPONENTS[target.component],)),))
    flux = pair.scale * equation.gradients[target.field] * target.value
    return Given("load", surface, -flux if imaginary else flux, ((1.0, (VALUE,)),), on_position=imaginary)


def on_mesh(study: Study, equation: Equation, mesh: Mesh) -> Equation:
    """The equation on the mesh's quadrature points, with the conditions at its boundaries."""
    targets, pairs = _targets(study, len(mesh.axis_names)), []
    for pair in equation.pairs:
        own = [t for t in targets if t.field in (pair.position, pair.momentum) and t.kind != "dirichlet"]
        loads = [_load(target, pair, equation) for target in own if target.value != 0]
        pairs.append(replace(pair, given=(*pair.given, *loads)))
    values = dict[str, Expr]()
    for number, (field, factor) in enumerate(_shapes(study, targets)):
        values[field] = values.get(field, 0) + factor * symbol(_fixed_medium(number))
    equation = replace(equation, pairs=tuple(pairs), sites=POINTS, identity=None)
    return with_fixed_values(equation, mesh, values) if values else equation
