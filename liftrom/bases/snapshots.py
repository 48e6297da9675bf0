"""Snapshot matrices: fields, or functions of them, from several runs side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, Sliceable, for_point, spans
from liftrom.errors import LiftromError
from liftrom.kernels.pointwise import Pointwise
from liftrom.spaces.space import InnerProduct
from liftrom.symbolic.expressions import names_in

PANEL_ENTRIES = 2**20


@dataclass(frozen=True)
class Run:
    """The first `count` snapshots of fields that are (times, nodes), and are best read `chunk` at once."""

    fields: Mapping[str, Sliceable]
    point: Point
    count: int
    chunk: int = 1

    def read(self, name: str, times: slice, rows: slice) -> Array:
        """Values that the caller may overwrite."""
        field = self.fields[name]
        return (
            np.array(field[times, rows], order="C") if isinstance(field, np.ndarray) else field[times, rows]
        )

    def time_spans(self, rows: slice) -> tuple[slice, ...]:
        chunks = max(1, PANEL_ENTRIES // (self.chunk * (rows.stop - rows.start)))
        return spans(self.count, chunks * self.chunk)


def lift(value: Expr, fields: Mapping[str, Array], point: Point) -> Array:
    """A function of the fields, node by node."""
    if value.is_Symbol and value.name in fields:
        return fields[value.name]
    names = tuple(name for name in fields if name in names_in(value))
    inputs = fields[names[0]][None] if len(names) == 1 else np.stack([fields[name] for name in names])
    lifted = Pointwise(names, (value,))(inputs, point)[0]
    if not np.isfinite(lifted.sum()):
        raise LiftromError(
            f"{value} is not finite at every node{for_point(point)}: the lifting does not cover this state."
        )
    return lifted


@dataclass(frozen=True)
class SnapshotMatrix:
    """With the values q and p it gives the cotangent-lift basis; with several others, a joint basis.

    Each block is lifted as it is read, so lifted snapshots are never stored.
    """

    runs: tuple[Run, ...]
    values: tuple[Expr, ...]
    inner: InnerProduct

    @property
    def columns(self) -> int:
        return len(self.values) * sum(run.count for run in self.runs)

    def panels(self, rows: slice) -> Iterator[Array]:
        needed = names_in(*self.values)
        for run in self.runs:
            for times in run.time_spans(rows):
                fields = {name: run.read(name, times, rows) for name in run.fields if name in needed}
                for panel in [lift(value, fields, run.point) for value in self.values]:
                    yield self.inner.to_euclidean(panel, rows)
