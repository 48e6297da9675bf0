"""What a study sets, each with the key that set it, so that a later check can name that key."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

from sympy import Expr

from liftrom.equations.statement import Role
from liftrom.spaces.axis import Axis
from liftrom.study.boundaries import Ends, layout
from liftrom.study.models import KgzModel, WaveModel
from liftrom.study.schema import Study
from liftrom.study.solid_table import SolidModel
from liftrom.study.values import Part


@dataclass(frozen=True)
class Setting:
    table: str
    key: str
    value: Any


ROLES: tuple[Role, ...] = get_args(Role)
WAVE_KEYS = ("wave_speed", "density", "viscosity", "damping", "source")


def field_tables(study: Study) -> dict[str, Any]:
    """The tables under [model.fields], by name."""
    return getattr(study.model, "fields", {})


def field_names(study: Study) -> tuple[str, ...]:
    """The fields that may each have a boundary. KGZ's share that of psi."""
    if isinstance(study.model, SolidModel):
        return ("u",)
    return tuple(field_tables(study)) or (("q",) if isinstance(study.model, WaveModel) else ("psi",))


def setting(study: Study, field: str, key: str) -> Setting:
    """A field's own coefficient or boundary, or else the default."""
    if (own := getattr(field_tables(study).get(field), key, None)) is not None:
        return Setting(f"model.fields.{field}", key, own)
    if key == "boundary":
        return Setting("grid", key, study.grid.ends if study.grid else None)
    return Setting("model", key, getattr(study.model, key))


def boundaries(study: Study) -> dict[str, tuple[Ends, ...]]:
    """The ends of each field on a grid."""
    return {name: setting(study, name, "boundary").value for name in field_names(study)} if study.grid else {}


def axes_of(study: Study) -> tuple[Axis, ...]:
    """The grid's axes. Where the fields differ in the kind of an end, it lies where a Neumann end does."""
    assert study.grid
    axes, stated = [], zip(*boundaries(study).values(), strict=True)
    for bounds, points, of_fields in zip(study.grid.domain, study.grid.points, stated, strict=True):
        sides = list(zip(*of_fields, strict=True))
        kinds = [ends[0].kind if len({end.kind for end in ends}) == 1 else "neumann" for ends in sides]
        low, high = (
            {"absorbing"} <= {end.name for end in ends} <= {"absorbing", "neumann"} for ends in sides
        )
        axes.append(Axis(*bounds, points, layout(*kinds), (low, high)))
    return tuple(axes)


def starts(study: Study) -> dict[str, Setting]:
    """The starts, by the names that the equation gives them. A value is None where the study has none."""
    if isinstance(study.model, SolidModel) and study.snapshots and "u0" not in study.model.model_fields_set:
        return {key: Setting("model", key, None) for key in ("u0", "u_t0")}
    if not (tables := field_tables(study)):
        return {key: Setting("model", key, value) for key, value in study.model if key.endswith("0")}
    return {
        f"{name}{suffix}0": Setting(f"model.fields.{name}", key, getattr(table, key))
        for suffix, key in (("", "start"), ("_t", "velocity"))
        for name, table in tables.items()
        if hasattr(table, key)
    }


def parts(study: Study, key: str) -> dict[str, Part]:
    """The listed stiffnesses, masses, dampings or loads, by the names under which the mesh holds them."""
    listed = getattr(study.matrices, key, None)
    return {f"{key}{n}": part for n, part in enumerate(listed, 1)} if isinstance(listed, tuple) else {}


def _values(study: Study) -> Iterator[Setting]:
    yield from starts(study).values()
    if isinstance(study.model, SolidModel):
        for key, value in study.model:
            yield from (
                Setting("model", key, own) for own in (value if isinstance(value, tuple) else [value])
            )
    elif not isinstance(study.model, KgzModel):
        yield Setting("model", "potential", study.model.potential)
        keys = WAVE_KEYS if isinstance(study.model, WaveModel) else ("dispersion",)
        yield from (setting(study, name, key) for name in field_names(study) for key in keys)
    for name, axes in boundaries(study).items():
        table = setting(study, name, "boundary").table
        yield from (Setting(table, "boundary", end.value) for ends in axes for end in ends)
    for number, boundary in enumerate(study.mesh.boundary if study.mesh else (), 1):
        yield from (Setting(f"mesh.boundary #{number}", boundary.kind, value) for value in boundary.values)
    for key in ROLES:
        for number, part in enumerate(parts(study, key).values(), 1):
            yield Setting("matrices", f"{key} #{number} coefficient", part.coefficient)
    for name, output in study.outputs.items():
        yield Setting("outputs", f"{name}.{output.kind}", output.expression)


def expressions(study: Study) -> list[Setting]:
    """Every expression that takes effect, once."""
    return list(dict.fromkeys(each for each in _values(study) if isinstance(each.value, Expr)))
