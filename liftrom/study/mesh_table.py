"""[mesh] and its [[mesh.boundary]] tables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator
from sympy import Expr

from liftrom.study.boundaries import for_each_axis
from liftrom.study.messages import quote
from liftrom.study.values import (
    Count,
    File,
    Intervals,
    OneOrMore,
    Refusal,
    Scope,
    Table,
    refuse_unknown_keys,
    scope_of,
    to_expression,
    to_number,
)

CONDITIONS = ("dirichlet", "neumann", "traction")
Selection = str | dict[str, tuple[float, float]]
"""A group's name, "all", or an interval for some of the axes."""


def _selection(value: Any) -> Selection:
    if isinstance(value, str | int) and not isinstance(value, bool):
        return str(value).strip()
    if not isinstance(value, dict) or not value:
        way_out = 'Write { x = 0 }, the name of a group in the file, or "all".'
        raise ValueError(f"{quote(value)} is not a part of the boundary. {way_out}")
    intervals = {}
    for axis, stated in refuse_unknown_keys(value, list("xyz")).items():
        ends = list(map(to_number, stated if isinstance(stated, list) else [stated] * 2))
        if len(ends) != 2 or ends[0] > ends[1]:
            raise Refusal(axis, f"{quote(stated)} is neither a number nor an interval [low, high].")
        intervals[axis] = (ends[0], ends[1])
    return intervals


def _values(may_be_free: bool) -> Callable[[Any, ValidationInfo], tuple[Expr | None, ...]]:
    def check(value: Any, info: ValidationInfo) -> tuple[Expr | None, ...]:
        scope = scope_of(info)
        return tuple(
            None
            if may_be_free and str(item).strip().lower() == "free"
            else to_expression(item, scope, (*scope.places, "t"), scope.complex_ends)
            for item in (value if isinstance(value, list) and value else [value])
        )

    return check


class BoundaryTable(Table):
    """A part of the boundary, and exactly one condition there.

    A condition has one value, or one for each component or field. None leaves a component free.
    """

    on: Annotated[Selection, PlainValidator(_selection)]
    dirichlet: Annotated[tuple[Expr | None, ...], PlainValidator(_values(True))] = ()
    neumann: Annotated[tuple[Expr | None, ...], PlainValidator(_values(False))] = ()
    traction: Annotated[tuple[Expr | None, ...], PlainValidator(_values(False))] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(bool(getattr(self, kind)) for kind in CONDITIONS) != 1:
            raise ValueError("needs exactly one of dirichlet, neumann and traction, as in dirichlet = 0.")
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in CONDITIONS if getattr(self, kind))

    @property
    def values(self) -> tuple[Expr | None, ...]:
        return getattr(self, self.kind)


def _order(value: Any) -> int:
    if (order := to_number(value)) not in (1, 2):
        raise ValueError(f"{quote(value)} is not an order that liftrom assembles. Use 1 or 2.")
    return int(order)


class MeshTable(Table):
    """A mesh file, or a box with its numbers of cells. Its boundaries are checked apart, one by one."""

    file: File | None = None
    box: Intervals | None = None
    cells: OneOrMore[Count] | None = None
    order: Annotated[int, PlainValidator(_order)] | None = None
    """None keeps the order of the file's cells, and is 1 for a box."""
    boundary: tuple[BoundaryTable, ...] = ()

    def within(self, scope: Scope) -> Scope:
        """The scope with this mesh's axes. Those of a file are checked when it is opened."""
        return replace(scope, axes=tuple("xyz"[: len(self.box) if self.box else 3]), on_mesh=True)

    @field_validator("cells")
    @classmethod
    def _one_for_each_axis(cls, counts: tuple[int, ...], info: ValidationInfo) -> Any:
        return for_each_axis(counts, len(info.data.get("box") or counts))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.box is None):
            raise ValueError('needs exactly one of file and box, as in file = "part.msh".')
        if self.box and not self.cells:
            raise Refusal("cells", "missing. Give the number of cells along each axis, as in [50, 1].")
        if self.file and self.cells:
            raise Refusal("cells", "a file has its own cells. Remove this key, or give a box.")
        return self
