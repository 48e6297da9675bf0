"""[model] for equation = "solid"."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, ValidationInfo, model_validator
from sympy import Expr, Integer

from liftrom.equations.solid import INVARIANTS, MATERIALS
from liftrom.readers.source import Source
from liftrom.spaces.assembly import COMPONENTS
from liftrom.study.messages import quote, suggest
from liftrom.study.models import ModelTable
from liftrom.study.values import InSpace, Refusal, Scope, scope_of, to_expression, to_source

Vector = tuple[Expr, ...]
"""One expression for each component. It is empty for a vector that is zero."""


def solid_scope(scope: Scope) -> Scope:
    """The scope in which expressions name a solid's components. Without axes, it has the one field u."""
    names = COMPONENTS[: len(scope.axes)] or ("u",)
    scope = replace(scope, fields=names, velocities=tuple(f"{name}_t" for name in names))
    own = {"u", "u_t", *INVARIANTS, *names, *scope.velocities, *scope.slopes, "component"}
    if taken := sorted(own & {*scope.parameters, *scope.defined, *scope.media}):
        raise Refusal("equation", f"{taken[0]} belongs to a solid, and can name nothing else. Rename yours.")
    return scope


def _material(value: Any) -> str:
    if (name := "-".join(str(value).lower().split())) not in MATERIALS:
        raise ValueError(f"{quote(value)} is unknown. {suggest(name, MATERIALS)}")
    return name


def _energy(value: Any, info: ValidationInfo) -> Expr:
    scope = scope_of(info)
    reasons = {
        name: f"a potential cannot hold the velocity {name}. Use damping." for name in scope.velocities
    }
    reasons["I3"] = "I3 is J**2. Write that."
    return to_expression(
        value, scope, (*INVARIANTS, *scope.fields, *scope.slopes, *scope.places, "t"), reasons=reasons
    )


def _vector(value: Any, info: ValidationInfo, *variables: str) -> Vector:
    scope = scope_of(info)
    items = value if isinstance(value, list) else [value]
    vector = tuple(to_expression(item, scope, (*scope.places, *variables)) for item in items)
    if vector == (0,):
        return ()
    if len(vector) not in (2, 3):
        raise ValueError(f'{quote(value)} is not a vector. Give a list with each component, as in [0, "-g"].')
    return vector


def _start(value: Any, info: ValidationInfo) -> Vector | Source:
    return to_source(value, info) if isinstance(value, dict) else _vector(value, info)


class SolidModel(ModelTable):
    """The solid of equations/solid.py. It has a material with its two moduli, or else a potential."""

    equation: Literal["solid"] = "solid"
    material: Annotated[str, PlainValidator(_material)] | None = None
    young: InSpace | None = None
    poisson: InSpace | None = None
    potential: Annotated[Expr, PlainValidator(_energy)] | None = None
    density: InSpace = Integer(1)
    source: Annotated[Vector, PlainValidator(lambda value, info: _vector(value, info, "t"))] = ()
    damping: InSpace = Integer(0)
    viscosity: InSpace = Integer(0)
    stiffness_damping: InSpace = Integer(0)
    u0: Annotated[Vector | Source, PlainValidator(_start)] = ()
    u_t0: Annotated[Vector | Source, PlainValidator(_start)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.material is None and self.potential is None:
            way_out = f"Give one of {', '.join(MATERIALS)}, or a potential in I1, I2 and J."
            raise Refusal("material", f"missing. {way_out}")
        if self.material and self.potential is not None:
            raise Refusal("potential", "it takes the place of material. Keep one of the two.")
        for key in ("young", "poisson"):
            if self.material and getattr(self, key) is None:
                raise Refusal(key, "missing. A material needs both young and poisson.")
            if not self.material and getattr(self, key) is not None:
                raise Refusal(key, "it belongs to a material. Remove it, or write it into the potential.")
        return self
