"""Runs from the user's own solver."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.bases.scatter import Scatter
from liftrom.equations.statement import Equation
from liftrom.errors import warn
from liftrom.readers.fields import even_spacing, read_mesh, read_times
from liftrom.readers.snapshots import SnapshotFile, open_snapshots, snapshot_shape
from liftrom.readers.source import Source, content_hash
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.study.differences import REACH, time_derivative
from liftrom.study.placement import node_order, node_shapes, own_nodes
from liftrom.study.resampling import interpolation, resampled
from liftrom.study.schema import SnapshotTable, Study, TimeRange
from liftrom.study.settings import field_names

_LEARNT_STEPS = 20
"""From one snapshot to the next, unless the study says: a stiffness is fitted in continuous time."""

Reader = Callable[[int, int], Array]
"""From the first number of some snapshots and the one past the last, to (times, nodes)."""


@dataclass(frozen=True)
class FieldFile:
    source: Source
    parts: tuple[str, ...]
    """The equation's field, or the two of a complex one."""
    order: Indices | None
    """Of its nodes, where their positions show that it is not the space's."""
    relabelled: bool
    """Whether its labels changed what was read."""


@dataclass(frozen=True)
class ImportedRun:
    equation: Equation
    ends: Grid | None
    """Whose boundary nodes the files may hold. A mesh is too large to send along."""
    point: Point
    files: tuple[FieldFile, ...]
    """A velocity that has none is derived."""
    shapes: list[tuple[int, ...]]
    saved: Array
    """The times of the snapshots in the files."""
    uneven: bool
    available: int
    """Snapshots at the timeline's spacing. It may stop sooner."""
    timeline: Timeline

    @property
    def source(self) -> Source:
        return self.files[0].source

    @property
    def derived(self) -> list[str]:
        return [name for name in self.equation.fields if all(name not in file.parts for file in self.files)]

    @property
    def key(self) -> list[Any]:
        """Format 1 had only the first two entries, for q and p, and took no labels into account."""
        hashes = {part: content_hash(file.source) for file in self.files for part in file.parts}
        key: list[Any] = [hashes.get(name) for name in self.equation.fields]
        key += [] if self.equation.fields == ("q", "p") else self.equation.fields
        key += ["relabelled"] * any(file.relabelled for file in self.files)
        return key + [hashlib.sha256(self.saved.tobytes()).hexdigest()] * self.uneven

    def _saved(self, own: FieldFile, file: SnapshotFile, start: int, stop: int) -> Array:
        values = file.read(start, stop)
        values = values if own.order is None else values[:, own.order]
        if not self.ends:
            return values.reshape(len(values), -1)
        known = {**self.point, "t": self.saved[start:stop]}
        return own_nodes(values, self.ends, self.equation, own.parts, known, own.source)

    def _even(self, read: Reader, start: int, stop: int, coarser: bool = False) -> Array:
        if not self.uneven:
            return read(start, stop)
        targets = self.timeline.start + self.timeline.spacing * np.arange(start, stop)
        return resampled(interpolation(self.saved, targets, coarser), read)

    @contextmanager
    def _readers(self) -> Iterator[list[Reader]]:
        with ExitStack() as stack:
            files = (
                open_snapshots(f.source, self.shapes, len(self.saved), len(f.parts) > 1) for f in self.files
            )
            yield [
                partial(self._saved, own, stack.enter_context(f))
                for own, f in zip(self.files, files, strict=True)
            ]

    def _fields(self, readers: list[Reader], start: int, stop: int) -> Array:
        reach = REACH * bool(self.derived)
        low, high, fields = max(0, start - reach), min(self.available, stop + reach), dict[str, Array]()
        for own, read in zip(self.files, readers, strict=True):
            values = self._even(read, low, high)
            fields |= dict(zip(own.parts, (values.real, values.imag), strict=False))
        for position, velocity in self.equation.velocities.items():
            if velocity not in fields:
                fields[velocity] = time_derivative(fields[position], self.timeline.spacing)
        return np.stack([fields[name][start - low : stop - low] for name in self.equation.fields])

    @contextmanager
    def opened(self) -> Iterator[Reader]:
        """Its reader gives (fields, times, nodes)."""
        with self._readers() as readers:
            yield partial(self._fields, readers)

    def chunks(self, chunk: int, done: int = 0) -> Iterator[Array]:
        """(fields, times, nodes), like the full model's."""
        with self.opened() as read:
            for times in spans(self.timeline.count, chunk)[-(-done // chunk) :]:
                yield read(times.start, times.stop)

    def interpolation_error(self, chunk: int) -> float:
        """An estimate for the first file, relative to its motion."""
        squares, scatter = 0.0, Scatter()
        with self._readers() as (read, *_):
            for times in spans(self.timeline.count, chunk):
                fine, coarse = (
                    self._even(read, times.start, times.stop, coarser) for coarser in (False, True)
                )
                squares += float(np.linalg.norm(fine - coarse)) ** 2
                scatter.add(np.ascontiguousarray(fine).view(float))
        return float(np.sqrt(squares / (scatter.squares or 1)))


def _sources(
    table: SnapshotTable, fields: tuple[str, ...], shown: Mapping[str, tuple[str, ...]]
) -> dict[tuple[str, ...], Source]:
    if state := table.files.get("state"):
        return {(name,): replace(state, part=(n, len(fields))) for n, name in enumerate(fields)}
    return {parts: table.files[name] for name, parts in shown.items() if name in table.files}


def _stated_times(table: SnapshotTable) -> tuple[Array | None, int | None]:
    """As listed, and their number."""
    if isinstance(times := table.times, Source | tuple):
        listed = read_times(times) if isinstance(times, Source) else np.array(times)
        return listed, len(listed)
    return None, times.count if times else None


def _shape_in(study: Study, table: SnapshotTable) -> tuple[int, ...]:
    key, source = next(iter(table.files.items()))
    source = replace(source, part=(0, 2 * len(field_names(study)))) if key == "state" else source
    return snapshot_shape(source, _stated_times(table)[1])


def count_nodes(study: Study) -> int:
    """Of a study with no grid and no matrix."""
    if study.matrices and study.matrices.coordinates:
        return len(read_mesh(study.matrices.coordinates)[0])
    return int(np.prod(_shape_in(study, study.snapshots[0])))


def _shapes(study: Study, space: Space) -> list[tuple[int, ...]]:
    files = study.matrices
    if files and not (files.stiffness or files.mass or files.damping or files.coordinates):
        return [_shape_in(study, study.snapshots[0])]
    return node_shapes(space)


def _spacing(times: Array, named: str) -> tuple[float, int, bool]:
    """With the number of snapshots at that spacing, and whether they have to be interpolated."""
    spacing, gaps = even_spacing(times, named), np.diff(times)
    usual = even_spacing(times[:-1], named) if len(times) > 3 else None
    exact = usual and np.ptp(gaps[:-1]) < 1e-6 * usual
    if usual and gaps[-1] < (1 - 1e-3) * usual and (exact or spacing is None):
        warn(f"{named}: the last step is short, so the snapshot at t = {times[-1]:.10g} is left out.")
        return usual, len(times) - 1, False
    return spacing or float(gaps.mean()), len(times), spacing is None


def _clock(
    study: Study, table: SnapshotTable, where: str, file: SnapshotFile, listed: Array | None
) -> tuple[Array, float, int, bool]:
    """The times of the snapshots in the file, and what `_spacing` makes of them."""
    times, named = table.times, f"{study.origin}: the times of {file.source}"
    start, spacing = 0.0, (study.time.step or 0.0) * study.time.save_every
    if isinstance(times, TimeRange):
        start, spacing = times.start, times.step or ((times.stop or 0.0) - times.start) / (file.count - 1)
    even = start + spacing * np.arange(file.count)
    if times is None and file.times is not None and abs(file.times - even).max() >= 1e-3 * spacing:
        listed = file.times
    if listed is not None:
        return listed, *_spacing(listed, str(times) if isinstance(times, Source) else named)
    if not spacing:
        way_out = "Give a file, a list or a range such as { step = 0.1 }, or set [time] step."
        raise study.error(where, "times", f"missing, and {file.source} carries none. {way_out}")
    return even, spacing, file.count, False


def open_run(study: Study, table: SnapshotTable, where: str, equation: Equation, space: Space) -> ImportedRun:
    """`where` names the table in messages."""
    shapes, time, (listed, saved) = _shapes(study, space), study.time, _stated_times(table)
    files = list[FieldFile]()
    for parts, source in _sources(table, equation.fields, equation.shown).items():
        key = next((name for name, own in table.files.items() if own is source), "state")
        with open_snapshots(source, shapes, saved, len(parts) > 1) as file:
            if files and file.count != saved:
                cause = f"{source} holds {file.count} snapshots, but {files[0].source} {saved}."
                raise study.error(where, key, cause)
            if saved not in (None, file.count):
                raise study.error(
                    where, "times", f"there are {saved}, but {source} holds {file.count} snapshots."
                )
            if (saved := file.count) < 3:
                raise study.error(
                    where, key, f"{source} holds {saved} snapshots, and a run needs at least 3."
                )
            if not files:
                times, spacing, available, uneven = _clock(study, table, where, file, listed)
            order = node_order(file, space)
            files.append(FieldFile(source, parts, order, file.relabelled or order is not None))
    step = time.step or spacing / (_LEARNT_STEPS if study.learns else 1)
    substeps = int(np.ceil(spacing / step * (1 - 1e-6)))
    timeline = Timeline(spacing / substeps, available, substeps, float(times[0]))
    if (count := min(available, timeline.count_until(time.end)) if time.end else available) < 2:
        raise study.error("time", "end", f"{time.end:g} is before the second snapshot of {files[0].source}.")
    point, ends = (
        {name: table.parameters[name] for name in study.parameter_names},
        space if isinstance(space, Grid) else None,
    )
    return ImportedRun(
        equation, ends, point, tuple(files), shapes, times, uneven, available, replace(timeline, count=count)
    )
