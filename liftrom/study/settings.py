"""What a study sets, each with the key that set it, so that a later check can name that key."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sympy import Expr

from liftrom.study.boundaries import Ends, layout
from liftrom.study.schema import KgzModel, Study, WaveModel
from liftrom.study.values import Part


@dataclass(frozen=True)
class Setting:
    table: str
    key: str
    value: Any


def field_names(study: Study) -> tuple[str, ...]:
    """Those that may each have a boundary. KGZ's share one, and are not listed."""
    model = study.model
    return tuple(model.fields or ("q",)) if isinstance(model, WaveModel) else ("psi",)


def setting(study: Study, field: str, key: str) -> Setting:
    """A field's own wave_speed, damping, source or boundary, or else the default."""
    model = study.model
    if (
        isinstance(model, WaveModel)
        and model.fields
        and (own := getattr(model.fields[field], key)) is not None
    ):
        return Setting(f"model.fields.{field}", key, own)
    if key == "boundary":
        return Setting("grid", key, study.grid.ends if study.grid else None)
    return Setting("model", key, getattr(model, key))


def boundaries(study: Study) -> dict[str, tuple[Ends, ...]]:
    """Of each field, on a grid."""
    return {name: setting(study, name, "boundary").value for name in field_names(study)} if study.grid else {}


def layouts(study: Study) -> list[str]:
    """Of each axis of the grid. Where the fields differ, the end lies where a Neumann end does."""
    return [
        layout(*(ends[0].kind if len({end.kind for end in ends}) == 1 else "neumann" for ends in sides))
        for axis in zip(*boundaries(study).values(), strict=True)
        for sides in [zip(*axis, strict=True)]
    ]


def starts(study: Study) -> dict[str, Setting]:
    """By the names that the equation gives them. A value is None where the study leaves it out."""
    model = study.model
    if not (isinstance(model, WaveModel) and model.fields):
        return {key: Setting("model", key, value) for key, value in model if key.endswith("0")}
    return {
        f"{name}{suffix}0": Setting(f"model.fields.{name}", key, getattr(table, key))
        for suffix, key in (("", "start"), ("_t", "velocity"))
        for name, table in model.fields.items()
    }


def parts(study: Study, key: str) -> dict[str, Part]:
    """The listed stiffnesses, dampings or loads, by the names under which the mesh holds them."""
    listed = getattr(study.matrices, key, None)
    return {f"{key}{n}": part for n, part in enumerate(listed, 1)} if isinstance(listed, tuple) else {}


def _values(study: Study) -> Iterator[Setting]:
    yield from starts(study).values()
    if not isinstance(study.model, KgzModel):
        yield Setting("model", "potential", study.model.potential)
        keys = ("wave_speed", "damping", "source") if isinstance(study.model, WaveModel) else ("dispersion",)
        yield from (setting(study, name, key) for name in field_names(study) for key in keys)
    for name, axes in boundaries(study).items():
        table = setting(study, name, "boundary").table
        yield from (Setting(table, "boundary", end.value) for ends in axes for end in ends)
    for key in ("stiffness", "damping", "load"):
        for number, part in enumerate(parts(study, key).values(), 1):
            yield Setting("matrices", f"{key} #{number} coefficient", part.coefficient)
    for name, output in study.outputs.items():
        yield Setting("outputs", f"{name}.{output.kind}", output.expression)


def expressions(study: Study) -> list[Setting]:
    """Every expression that takes effect, once."""
    return list(dict.fromkeys(each for each in _values(study) if isinstance(each.value, Expr)))
