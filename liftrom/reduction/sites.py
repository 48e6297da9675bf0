"""A reduced model's fields at the sites where its potential is evaluated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.equations.system import Local
from liftrom.kernels.pointwise import Pointwise


@dataclass(frozen=True)
class Sites:
    """Some of the sites of one part of the potential. Each reading is offsets + rows × its field."""

    numbers: Indices
    """A node's, or that of the node before an edge."""
    weights: Array
    places: dict[str, Array]
    """Those that the potential uses."""
    rows: dict[str, Array]
    offsets: dict[str, Array]

    def __getitem__(self, some: Indices | slice) -> "Sites":
        parts = (
            {name: values[some] for name, values in part.items()}
            for part in (self.places, self.rows, self.offsets)
        )
        return Sites(self.numbers[some], self.weights[some], *parts)

    @staticmethod
    def joined(parts: Sequence["Sites"]) -> "Sites":
        def join(tables: list[dict[str, Array]]) -> dict[str, Array]:
            return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

        return Sites(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.weights for part in parts]),
            *(join([getattr(part, name) for part in parts]) for name in ("places", "rows", "offsets")),
        )

    def function(self, *outputs: object) -> Pointwise:
        """Of the readings, and then the places."""
        return Pointwise((*self.rows, *self.places) or ("",), outputs)

    def inputs(self, part: Local, states: Mapping[str, Array]) -> Array:
        """For `function`: (inputs, states, sites), from fields that are (states, size)."""
        values = np.empty((len(self.function().inputs), len(next(iter(states.values()))), len(self.numbers)))
        for (name, rows), out in zip(self.rows.items(), values, strict=False):
            np.matmul(states[part.readings[name].field], rows.T, out=out)
            if self.offsets[name].any():
                out += self.offsets[name]
        for places, out in zip(self.places.values(), values[len(self.rows) :], strict=False):
            out[:] = places
        return values


@dataclass(frozen=True)
class Choice:
    """The sites that stand for all in one part of the forces, and their weights."""

    numbers: Indices
    weights: Array
