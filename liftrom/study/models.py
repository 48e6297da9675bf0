"""The table [model], for each equation on a grid."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator
from sympy import Expr, Integer

from liftrom.study.boundaries import Ends, to_boundary
from liftrom.study.document import Document
from liftrom.study.reasons import COMPLEX_WAVE, LOSS, ROTATION, of_a_potential
from liftrom.study.values import (
    NAME,
    ComplexStart,
    InSpace,
    InSpaceAndTime,
    Medium,
    Refusal,
    Scope,
    Start,
    Table,
    expression_in,
    scope_of,
    to_expression,
    to_start,
)


def _reasons(value: Any, scope: Scope, is_wave: bool) -> dict[str, str]:
    names = NAME.findall(scope.expanded(str(value)))
    return {name: reason for name in names if (reason := of_a_potential(name, scope.fields, is_wave))}


def _wave_potential(value: Any, info: ValidationInfo) -> Expr:
    scope = scope_of(info)
    reasons = _reasons(value, scope, is_wave=True) | {
        name: f"a potential cannot hold the velocity {name}. Use damping." for name in scope.velocities
    }
    variables = (*scope.fields, *scope.derivatives, *scope.operators, *scope.places, "t")
    return to_expression(value, scope, variables, reasons=reasons, if_complex=COMPLEX_WAVE)


def _density_potential(value: Any, info: ValidationInfo) -> Expr:
    scope = scope_of(info)
    own = dict(zip(scope.fields, scope.densities, strict=False))
    reasons = _reasons(value, scope, is_wave=False) | {
        name: f"the potential is in {rho} = |{name}|². Write {rho}**2 for abs({name})**4."
        for name, rho in own.items()
    }
    return to_expression(value, scope, (*scope.densities, *scope.places, "t"), False, reasons, LOSS)


WaveStart = Annotated[Start, PlainValidator(lambda value, info: to_start(value, info, False, COMPLEX_WAVE))]
Boundary = Annotated[tuple[Ends, ...], PlainValidator(lambda value, info: to_boundary(value, scope_of(info)))]
Dispersion = Annotated[Expr, expression_in()]


class ModelTable(Table):
    """What the tables of all equations share."""

    define: dict[str, Any] = Field(default_factory=dict)
    """The definitions as they are written. The scope has put them into the expressions."""

    def refuse_beside_fields(self, **own_keys: str) -> None:
        for key, own in own_keys.items():
            if getattr(self, "fields", None) and key in self.model_fields_set:
                raise Refusal(key, f"it cannot stand beside [model.fields]. Give each field its {own}.")


class FieldTable(Table):
    """One of several coupled fields. What is None comes from [model] or [grid]."""

    start: WaveStart | None = None
    velocity: WaveStart = Integer(0)
    wave_speed: Medium | None = None
    density: Medium | None = None
    viscosity: Medium | None = None
    damping: InSpace | None = None
    source: InSpaceAndTime | None = None
    boundary: Boundary | None = None


class WaveModel(ModelTable):
    """The equation of equations/waves.py, for q or for each of `fields`."""

    equation: Literal["wave"] = "wave"
    potential: Annotated[Expr, PlainValidator(_wave_potential)]
    q0: WaveStart | None = None
    p0: WaveStart = Integer(0)
    wave_speed: Medium = Integer(1)
    density: Medium = Integer(1)
    viscosity: Medium = Integer(0)
    damping: InSpace = Integer(0)
    source: InSpaceAndTime = Integer(0)
    fields: dict[str, FieldTable] = Field(default_factory=dict)
    lacking: ClassVar = dict.fromkeys(
        ("rotation", "coriolis"),
        "liftrom cannot state rotation, whose force depends on the velocities. Use the fixed frame.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_beside_fields(q0="start", p0="velocity")
        return self


_NOT_IN_SCHRODINGER = dict.fromkeys(("damping", "loss", "gain", "viscosity", "source"), LOSS)
_NOT_IN_SCHRODINGER |= dict.fromkeys(("rotation", "omega", "angular_velocity", "vector_potential"), ROTATION)


class ComponentTable(Table):
    """One component of a Schrödinger field. What is None comes from [model] or [grid]."""

    start: ComplexStart | None = None
    dispersion: Dispersion | None = None
    boundary: Boundary | None = None
    lacking: ClassVar = _NOT_IN_SCHRODINGER


class SchrodingerModel(ModelTable):
    """i psi_t = -dispersion Δpsi + (∂potential/∂rho) psi with rho = |psi|², for psi or each of `fields`."""

    equation: Literal["schrodinger"] = "schrodinger"
    potential: Annotated[Expr, PlainValidator(_density_potential)]
    dispersion: Dispersion = Integer(1)
    psi0: ComplexStart | None = None
    fields: dict[str, ComponentTable] = Field(default_factory=dict)
    lacking: ClassVar = _NOT_IN_SCHRODINGER

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_beside_fields(psi0="start")
        return self


class KgzModel(ModelTable):
    """Klein-Gordon-Zakharov. Exactly one of phi_t0 and varphi0 is set; Δ varphi = ∂phi/∂t."""

    equation: Literal["kgz"] = "kgz"
    psi0: ComplexStart
    psi_t0: ComplexStart = Integer(0)
    phi0: Start
    phi_t0: Start | None = None
    varphi0: Start | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_at_rest(cls, table: Document) -> Document:
        if "phi_t0" in table and "varphi0" in table:
            raise Refusal("varphi0", "phi_t0 already sets it, as its Laplacian. Keep one of the two.")
        return table if "phi_t0" in table else {"varphi0": "0"} | table
