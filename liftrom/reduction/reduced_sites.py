"""A reduced model's fields at the sites where its potential is evaluated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.equations.system import Local
from liftrom.kernels.pointwise import Pointwise
from liftrom.spaces.sites import EDGES, VALUE


def may_be_stiff(part: Local) -> bool:
    """Whether it reads derivatives as a plate or a solid does, whose steps outrun their fastest modes."""
    return part.sites != EDGES and any(reading.operator != VALUE for reading in part.readings.values())


@dataclass(frozen=True)
class ReducedSites:
    """Some of the sites of one part of the potential. Each reading is offsets + rows × its field."""

    numbers: Indices
    """The sites' numbers in their whole set."""
    weights: Array
    places: dict[str, Array]
    """The values at the sites of those symbols in space that the potential uses."""
    rows: dict[str, Array]
    offsets: dict[str, Array]

    def __getitem__(self, some: Indices | slice) -> "ReducedSites":
        parts = (
            {name: values[some] for name, values in part.items()}
            for part in (self.places, self.rows, self.offsets)
        )
        return ReducedSites(self.numbers[some], self.weights[some], *parts)

    @staticmethod
    def joined(parts: Sequence["ReducedSites"]) -> "ReducedSites":
        def join(tables: list[dict[str, Array]]) -> dict[str, Array]:
            return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

        return ReducedSites(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.weights for part in parts]),
            *(join([getattr(part, name) for part in parts]) for name in ("places", "rows", "offsets")),
        )

    def function(self, *outputs: object) -> Pointwise:
        """The compiled loop for these expressions. Its inputs are the readings, and then the places."""
        return Pointwise((*self.rows, *self.places) or ("",), outputs)

    def inputs(self, part: Local, states: Mapping[str, Array]) -> Array:
        """The inputs of `function`, (inputs, states, sites), from fields that are (states, size)."""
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
