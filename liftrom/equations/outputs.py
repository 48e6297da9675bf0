"""The numbers that a user wants from a state: a value at a point, an integral, or an extreme."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from sympy import Expr

OutputKind: TypeAlias = Literal["value", "integral", "max", "min"]


@dataclass(frozen=True)
class Output:
    name: str
    kind: OutputKind
    expression: Expr
    """Real, in the equation's real fields, the `slopes`, the axes, t and the parameters."""
    at: tuple[float, ...] | None = None
    """Of a value: a position or, on a mesh without coordinates, one node's number, from 0."""
    slopes: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    """Each symbol that stands for a slope, with its field and the number of its axis."""
