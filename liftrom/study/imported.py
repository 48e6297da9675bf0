"""Runs from the user's own solver."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, spans
from liftrom.readers.fields import check_even_times, read_field, read_times
from liftrom.readers.snapshots import open_snapshots
from liftrom.readers.source import Source, content_hash
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.study.differences import REACH, time_derivative
from liftrom.study.schema import SnapshotTable, Study, TimeRange

_END_NODES = {"dirichlet": 2, "periodic": 1, "neumann": 0}


def node_shapes(space: Space) -> list[tuple[int, ...]]:
    """Other solvers often save the boundary nodes that a grid here leaves out."""
    if not isinstance(space, Grid):
        return [space.shape]
    with_ends = tuple(axis.points + _END_NODES[axis.boundary] for axis in space.axes)
    return list(dict.fromkeys([space.shape, with_ends]))


def own_nodes(values: Array, shape: tuple[int, ...], source: Source) -> Array:
    """From (..., one of the node shapes) to (..., nodes), if the nodes left out obey the boundary."""
    leading = values.shape[: values.ndim - len(shape)]
    for axis, size in enumerate(shape, len(leading)):
        if not (extra := values.shape[axis] - size):
            continue
        ends, periodic = values.take([0, -1], axis), extra == _END_NODES["periodic"]
        if (off := abs(np.diff(ends, axis=axis) if periodic else ends).max()) > 0.01 * abs(values).max():
            fault = "the first and last differ by" if periodic else "those at the ends reach"
            raise source.error(
                f"it has {size + extra} nodes on an axis of {size}, but {fault} {off:.3g}, so they are not "
                f"{'the ends of a periodic axis' if periodic else 'a Dirichlet boundary, which is zero'}. "
                "Check the grid, and that the file has no row or column of times or positions."
            )
        values = values.take(range(extra // 2, extra // 2 + size), axis)
    return values.reshape(*leading, -1)


def read_nodal_field(source: Source, space: Space, allow_complex: bool) -> Array:
    return own_nodes(read_field(source, node_shapes(space), allow_complex), space.shape, source)


@dataclass(frozen=True)
class ImportedRun:
    q: Source
    p: Source | None
    shapes: list[tuple[int, ...]]
    saved: int
    """Snapshots in the files. The timeline may stop sooner."""
    timeline: Timeline

    @property
    def key(self) -> list[str | None]:
        return [file and content_hash(file) for file in (self.q, self.p)]

    def chunks(self, chunk: int, done: int = 0) -> Iterator[Array]:
        """(fields, times, nodes), like the full model's."""
        with ExitStack() as stack:
            sources = [self.q, self.p] if self.p else [self.q]
            q, *p = (stack.enter_context(open_snapshots(file, self.shapes, self.saved)) for file in sources)
            for times in spans(self.timeline.count, chunk)[-(-done // chunk) :]:
                if p:
                    yield np.stack(
                        [
                            own_nodes(f.read(times.start, times.stop), self.shapes[0], f.source)
                            for f in (q, *p)
                        ]
                    )
                    continue
                low, high = max(0, times.start - REACH), min(self.saved, times.stop + REACH)
                around = own_nodes(q.read(low, high), self.shapes[0], self.q)
                fields = np.stack([around, time_derivative(around, self.timeline.spacing)])
                yield fields[:, times.start - low : times.stop - low]


def open_run(study: Study, table: SnapshotTable, where: str, space: Space) -> ImportedRun:
    """`where` names the table in messages."""
    shapes, times, time = node_shapes(space), table.times, study.time
    listed, stated = None, times.count if isinstance(times, TimeRange) else None
    if isinstance(times, Source | tuple):
        listed = read_times(times) if isinstance(times, Source) else np.array(times)
        stated = len(listed)
    with open_snapshots(table.q, shapes, stated) as file:
        saved = file.count
    if stated not in (None, saved):
        raise study.error(where, "times", f"there are {stated}, but {table.q} holds {saved} snapshots.")
    if saved < 3:
        raise study.error(where, "q", f"{table.q} holds {saved} snapshots, and a run needs at least 3.")
    if table.p:
        with open_snapshots(table.p, shapes, saved) as file:
            if file.count != saved:
                raise study.error(
                    where, "p", f"{table.p} holds {file.count} snapshots, but {table.q} {saved}."
                )
    if listed is not None:
        named = str(times) if isinstance(times, Source) else f"{study.origin}: the times of {table.q}"
        start, spacing = float(listed[0]), check_even_times(listed, named)
    elif isinstance(times, TimeRange):
        start, spacing = times.start, times.step or ((times.stop or 0.0) - times.start) / (saved - 1)
    else:
        start, spacing = 0.0, (time.step or 0.0) * time.save_every
    substeps = int(np.ceil(spacing / (time.step or spacing) * (1 - 1e-6)))
    timeline = Timeline(spacing / substeps, saved, substeps, start)
    count = min(saved, timeline.count_until(time.end)) if time.end else saved
    if count < 2:
        raise study.error("time", "end", f"{time.end:g} is before the second snapshot of {table.q}.")
    return ImportedRun(table.q, table.p, shapes, saved, Timeline(timeline.step, count, substeps, start))
