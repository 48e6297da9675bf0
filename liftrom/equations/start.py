"""The state that a run starts from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, Sliceable, describe_point, for_point
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in


@dataclass(frozen=True)
class Start:
    """An equation's starting fields, each an expression in space and the parameters, or nodal values."""

    equation: Equation
    fields: Mapping[str, Expr | Sliceable]

    @classmethod
    def of_state(cls, equation: Equation, state: Array) -> Self:
        """The start that is this state, of shape (fields, nodes)."""
        real, fields = dict(zip(equation.fields, state, strict=True)), {}
        for name, (first, *second) in equation.shown.items():
            fields[f"{name}0"] = real[first] + 1j * real[second[0]] if second else real[first]
        return cls(equation, fields)

    @property
    def symbols(self) -> set[str]:
        return names_in(*(field for field in self.fields.values() if isinstance(field, Expr)))

    def with_fields(self, fields: Mapping[str, Expr | Sliceable]) -> "Start":
        replaced = {name for name, field in self.equation.laplacians.items() if f"{field}0" in fields}
        return Start(
            self.equation, {n: f for n, f in self.fields.items() if n not in replaced} | dict(fields)
        )

    def state(self, space: Space, point: Point, coordinates: Mapping[str, Array] | None = None) -> Array:
        """The state, as (fields, nodes). An error's message begins with the name of the field at fault."""
        coordinates, kinds, values = coordinates or space.coordinates(ALL), self.equation.starts, {}
        for name, field in self.fields.items():
            value = evaluate(field, {**coordinates, **point}) if isinstance(field, Expr) else field[ALL]
            value = values[name] = np.broadcast_to(value, space.size)
            bad = ~np.isfinite(value)
            if kinds[name] is float and np.iscomplexobj(value):
                bad |= value.imag != 0
            if bad.any():
                node = int(bad.argmax())
                place = describe_point({axis: float(f"{x[node]:.6g}") for axis, x in coordinates.items()})
                raise InputError(
                    f"{name}: the start is not {'real' if np.isfinite(value[node]) else 'finite'} "
                    f"({value[node]}) at {place or f'node {node + 1}'}"
                    f"{for_point(point)}. It needs a value at every node."
                )
        for name, own in self.equation.laplacians.items():
            if name in values:
                values[f"{own}0"] = _with_laplacian(values[name].real, space, name, own)
        state = np.empty((len(self.equation.fields), space.size))
        for name, parts in self.equation.shown.items():
            for part, take in zip(parts, (np.real, np.imag), strict=False):
                state[self.equation.fields.index(part)] = take(values[f"{name}0"])
        if isinstance(space, Mesh):
            for name in self.equation.velocities.values():
                state[self.equation.fields.index(name), space.fixed] = 0
        return state


def _with_laplacian(laplacian: Array, space: Space, start: str, field: str) -> Array:
    weights = space.weights(ALL)
    if isinstance(space, Grid) and all("dirichlet" not in axis.ends for axis in space.axes):
        if abs(mean := np.average(laplacian, weights=weights)) > 1e-4 * abs(laplacian).mean():
            raise InputError(
                f"{start}: its mean is {mean:.3g}, but between periodic or Neumann ends Δ{field} "
                f"has mean zero. Subtract the mean, or give {field}0."
            )
        if space.symmetry:  # Its solver is a factorisation, which needs the null space removed.
            shift = 1e-10 / (space.axes[0].high - space.axes[0].low) ** 2
            return -space.solver(shift, 1, 0)(weights * (laplacian - mean))
    return -space.solver(0, 1, 0)(weights * laplacian)
