"""The numbers that a user wants from a state: values at positions, an integral, or an extreme."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal, TypeAlias

import numpy as np
from sympy import Expr

from liftrom.arrays import Array

OutputKind: TypeAlias = Literal["value", "integral", "max", "min"]


@dataclass(frozen=True)
class Output:
    """One number at each time. A value at many positions is one of these for each, in consecutive rows."""

    name: str
    kind: OutputKind
    expression: Expr
    """The expression is real, and in the equation's real fields, the `slopes`, the axes, t and parameters."""
    at: tuple[float, ...] | None = None
    """Where a value is taken: a position or, on a mesh without coordinates, one node's number, from 0."""
    slopes: Mapping[str, tuple[str, int | str]] = field(default_factory=dict)
    """Each symbol that stands for a slope, with its field and the number of its axis.

    A component, or a slope of one, has in place of that number the name of its operator, such as uy or uy_x.
    """
    place: int | None = None
    """The number of the position in a list or a line, from 0. It is None if `at` was a single position."""


@dataclass(frozen=True)
class NamedOutput:
    """An entry of [outputs] as users see it: its rows among all outputs, and the dimensions that it has."""

    name: str
    members: tuple[Output, ...]
    rows: slice

    @property
    def kind(self) -> OutputKind:
        return self.members[0].kind

    @property
    def listed(self) -> bool:
        """Whether `at` was a list or a line of positions, so that the output has a dimension for them."""
        return self.members[0].place is not None

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("time", f"{self.name}_position") if self.listed else ("time",)

    def of(self, values: Array) -> Array:
        """This output's part of values over (..., rows, time), as an array over (..., *dimensions)."""
        own = values[..., self.rows, :]
        return own.swapaxes(-1, -2) if self.listed else own[..., 0, :]

    def coordinates(self, axis_names: Sequence[str]) -> dict[str, tuple[str, Array]]:
        """The listed positions as xarray coordinates: NAME_x, NAME_y and so on, or else NAME_node."""
        if not self.listed:
            return {}
        columns = np.array([member.at for member in self.members], float if axis_names else int).T
        return {
            f"{self.name}_{axis}": (self.dimensions[1], column)
            for axis, column in zip(axis_names or ["node"], columns, strict=True)
        }


def named_outputs(outputs: Sequence[Output]) -> dict[str, NamedOutput]:
    """The rows regrouped into the entries of [outputs], by name."""
    named, first = dict[str, NamedOutput](), 0
    for name, group in groupby(outputs, lambda output: output.name):
        members = tuple(group)
        named[name] = NamedOutput(name, members, slice(first, first := first + len(members)))
    return named
