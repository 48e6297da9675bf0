"""Snapshot matrices: fields, or functions of them, from several runs side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, Sliceable, for_point, spans
from liftrom.errors import LiftromError
from liftrom.kernels.pointwise import Pointwise
from liftrom.spaces.space import InnerProduct, Space, places_of
from liftrom.symbolic.expressions import names_in

PANEL_ENTRIES = 2**20


@dataclass(frozen=True)
class RunSnapshots:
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
    """A function of the fields and the axes, node by node. They are broadcast to one shape."""
    if value.is_Symbol and value.name in fields:
        return fields[value.name]
    shape = np.broadcast_shapes(*(field.shape for field in fields.values()))
    names = tuple(name for name in fields if name in names_in(value)) or tuple(fields)[:1]
    inputs = [np.broadcast_to(fields[name], shape) for name in names]
    lifted = Pointwise(names, (value,))(inputs[0][None] if len(names) == 1 else np.stack(inputs), point)[0]
    if not np.isfinite(lifted.sum()):
        raise LiftromError(
            f"{value} is not finite at every node{for_point(point)}: the lifting does not cover this state."
        )
    return lifted


def places_for(space: Space, rows: slice, *values: Expr) -> dict[str, Array]:
    """The positions of these nodes, if the values need them."""
    return space.coordinates(rows) if names_in(*values) & set(places_of(space)) else {}


@dataclass(frozen=True)
class Columns:
    """The snapshots of scale × (value - mean)."""

    value: Expr
    mean: Sliceable | None = None
    scale: float = 1.0


@dataclass(frozen=True)
class SnapshotMatrix:
    """Snapshots side by side. A pair's two fields give the cotangent-lift basis, and others a joint one.

    Each block is lifted as it is read, so lifted snapshots are never stored.
    """

    runs: tuple[RunSnapshots, ...]
    parts: tuple[Columns, ...]
    inner: InnerProduct
    earlier: tuple[Sliceable, Array] | None = None
    """The modes and the singular values of further snapshots, which stand in for those."""

    @property
    def columns(self) -> int:
        return len(self.parts) * sum(run.count for run in self.runs) + (
            len(self.earlier[1]) if self.earlier else 0
        )

    def panels(self, rows: slice) -> Iterator[Array]:
        if self.earlier:
            yield self.inner.to_euclidean((self.earlier[0][rows] * self.earlier[1]).T, rows)
        values = [part.value for part in self.parts]
        means = [None if part.mean is None else part.mean[rows].T for part in self.parts]
        needed, places = names_in(*values), places_for(self.inner.space, rows, *values)
        for run in self.runs:
            names = [name for name in run.fields if name in needed] or list(run.fields)[:1]
            for times in run.time_spans(rows):
                fields = {name: run.read(name, times, rows) for name in names} | places
                panels = [lift(value, fields, run.point) for value in values]
                for panel, part, mean in zip(panels, self.parts, means, strict=True):
                    if mean is not None:
                        panel -= mean
                    if part.scale != 1:
                        panel *= part.scale
                    yield self.inner.to_euclidean(panel, rows)
