"""The state that a run starts from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, Sliceable, describe_point, for_point
from liftrom.equations.kgz import Kgz
from liftrom.equations.wave import Wave
from liftrom.errors import InputError
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, parse_expression

Equation: TypeAlias = Wave | Kgz
EQUATIONS: dict[str, type[Equation]] = {"wave": Wave, "kgz": Kgz}


def parse_saved_start(text: str, parameters: Collection[str]) -> Expr:
    """A starting field as a store or an exported model holds it."""
    return parse_expression(text, [*parameters, *"xyz"], allow_complex=True, derived=True)


@dataclass(frozen=True)
class Start:
    """An equation's starting fields, each an expression in space and the parameters, or nodal values."""

    equation: type[Equation]
    fields: Mapping[str, Expr | Sliceable]

    @property
    def symbols(self) -> set[str]:
        return names_in(*(field for field in self.fields.values() if isinstance(field, Expr)))

    def state(self, space: Space, point: Point) -> Array:
        """(fields, nodes). An error's message begins with the name of the field at fault."""
        coordinates, values = space.coordinates(ALL), {}
        for name, field in self.fields.items():
            value = evaluate(field, {**coordinates, **point}) if isinstance(field, Expr) else field[ALL]
            value = values[name] = np.broadcast_to(value, space.size)
            bad = ~np.isfinite(value) | (self.equation.starts[name] is float and np.imag(value) != 0)
            if bad.any():
                node = int(bad.argmax())
                place = describe_point({axis: float(f"{x[node]:.6g}") for axis, x in coordinates.items()})
                raise InputError(
                    f"{name}: the start is not {'real' if np.isfinite(value[node]) else 'finite'} "
                    f"({value[node]}) at {place or f'node {node + 1}'}"
                    f"{for_point(point)}. It needs a value at every node."
                )
            if self.equation.starts[name] is float:
                values[name] = value.real
        return np.asarray(self.equation.state(values, space), dtype=float)
