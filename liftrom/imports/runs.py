"""A run from the user's own solver, read as evenly spaced snapshots of all the equation's fields."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.bases.scatter import Scatter
from liftrom.equations.statement import Equation
from liftrom.errors import InputError, warn
from liftrom.imports.differences import REACH, time_derivative
from liftrom.imports.placement import own_nodes, own_unknowns
from liftrom.imports.resampling import interpolation, resampled
from liftrom.imports.start_velocity import StartVelocity, fitted_start
from liftrom.readers.snapshots import SnapshotFile, open_snapshots
from liftrom.readers.source import Source, content_hash
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space

Reader = Callable[[int, int], Array]
"""It takes the number of a first snapshot and of the one past the last, and gives (times, nodes)."""
_SAMPLED_NODES, _BLOCK_VALUES = 8192, 2**22


@dataclass(frozen=True)
class FieldFile:
    """The file that holds one field of a run."""

    source: Source
    parts: tuple[str, ...]
    """The equation's field, or the two of a complex one."""
    order: Indices | None
    """The order of its nodes, where their positions show that it is not the space's."""
    relabelled: bool
    """Whether its labels changed what was read."""
    uneven_nodes: bool = False
    """Whether it gives positions that are far from evenly spaced."""


@dataclass(frozen=True)
class ImportedRun:
    """All that a worker needs to read a run. Its files are open only while they are read."""

    origin: str
    table: str
    """What messages call the study and this run in it, as in `study.toml` and `[snapshots #1]`."""
    equation: Equation
    ends: Grid | None
    """The grid whose boundary nodes the files may hold. A mesh is too large to send along."""
    size: int
    point: Point
    files: tuple[FieldFile, ...]
    """A velocity that has no file is derived."""
    shapes: list[tuple[int, ...]]
    saved: Array
    """The times of the snapshots that are read from the files."""
    uneven: bool
    available: int
    """How many snapshots there are at the timeline's spacing. The timeline may stop sooner."""
    timeline: Timeline
    kept: Indices | None = None
    """The numbers of the `saved` snapshots in the files, if a restart left others between them."""
    fitted: Mapping[str, StartVelocity] = field(default_factory=dict)
    """The derived velocities whose first snapshot is fitted, since differences would magnify noise."""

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
        key += ["fitted start"] * bool(self.fitted)
        return key + [hashlib.sha256(self.saved.tobytes()).hexdigest()] * self.uneven

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.origin}: {self.table}: {cause}")

    def _saved(self, own: FieldFile, file: SnapshotFile, start: int, stop: int) -> Array:
        if self.kept is None:
            values = file.read(start, stop)
        else:
            numbers = self.kept[start:stop]
            parts = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
            values = np.concatenate([file.read(int(part[0]), int(part[-1]) + 1) for part in parts])
        values = values if own.order is None else values[:, own.order]
        if not self.ends:
            return own_unknowns(values, self.size, own.source)
        known = {**self.point, "t": self.saved[start:stop]}
        return own_nodes(values, self.ends, self.equation, own.parts, known, own.source)

    def _even(self, read: Reader, start: int, stop: int, coarser: bool = False) -> Array:
        if not self.uneven:
            return read(start, stop)
        targets = self.timeline.start + self.timeline.spacing * np.arange(start, stop)
        return resampled(interpolation(self.saved, targets, coarser), read)

    @contextmanager
    def _readers(self) -> Iterator[list[Reader]]:
        count = len(self.saved) if self.kept is None else int(self.kept[-1]) + 1
        with ExitStack() as stack:
            files = (open_snapshots(f.source, self.shapes, count, len(f.parts) > 1) for f in self.files)
            yield [
                partial(self._saved, own, stack.enter_context(f))
                for own, f in zip(self.files, files, strict=True)
            ]

    def _stored(self, readers: list[Reader], name: str, start: int, stop: int) -> Array:
        """One of the fields that the files hold."""
        own, read = next(pair for pair in zip(self.files, readers, strict=True) if name in pair[0].parts)
        return (np.real, np.imag)[own.parts.index(name)](self._even(read, start, stop))

    def _fields(self, readers: list[Reader], start: int, stop: int) -> Array:
        reach = REACH * bool(self.derived)
        low, high, fields = max(0, start - reach), min(self.available, stop + reach), dict[str, Array]()
        for own, read in zip(self.files, readers, strict=True):
            values = self._even(read, low, high)
            fields |= dict(zip(own.parts, (values.real, values.imag), strict=False))
        for position, velocity in self.equation.velocities.items():
            if velocity not in fields:
                fields[velocity] = time_derivative(fields[position], self.timeline.spacing)
            if start == 0 and (fit := self.fitted.get(velocity)):
                weights, read = sparse.csr_array(fit.weights[None]), partial(self._stored, readers, position)
                fields[velocity][0] = resampled(weights, read) if weights.nnz else 0
        return np.stack([fields[name][start - low : stop - low] for name in self.equation.fields])

    @contextmanager
    def opened(self) -> Iterator[Reader]:
        """A reader of all the fields, which gives (fields, times, nodes)."""
        with self._readers() as readers:
            yield partial(self._fields, readers)

    @contextmanager
    def opened_positions(self) -> Iterator[Reader]:
        """A reader of the fields that are no velocities. It reads no more snapshots than it gives."""
        velocities = set(self.equation.velocities.values())
        files = tuple(file for file in self.files if velocities.isdisjoint(file.parts))

        def read(readers: list[Reader], start: int, stop: int) -> Array:
            blocks = (self._even(reader, start, stop) for reader in readers)
            return np.stack(
                [p for f, b in zip(files, blocks, strict=True) for p in (b.real, b.imag)[: len(f.parts)]]
            )

        with replace(self, files=files)._readers() as readers:
            yield partial(read, readers)

    def with_fitted_starts(self) -> "ImportedRun":
        """This run, with a fit in place of each derived start velocity that noise would spoil."""
        nodes = np.random.default_rng(0).choice(self.size, min(self.size, _SAMPLED_NODES), replace=False)

        def first(readers: list[Reader], name: str, count: int) -> Array:
            blocks = spans(count, max(1, _BLOCK_VALUES // self.size))
            return np.concatenate([self._stored(readers, name, b.start, b.stop)[:, nodes] for b in blocks])

        with self._readers() as readers:
            fits = {
                velocity: fitted_start(
                    partial(first, readers, name), self.timeline.count, self.timeline.spacing
                )
                for name, velocity in self.equation.velocities.items()
                if velocity in self.derived
            }
        return replace(self, fitted={name: fit for name, fit in fits.items() if fit})

    def chunks(self, chunk: int, done: int = 0) -> Iterator[Array]:
        """The snapshots after those that are `done`, as (fields, times, nodes) like the full model's."""
        with self.opened() as read:
            for times in spans(self.timeline.count, chunk)[-(-done // chunk) :]:
                yield read(times.start, times.stop)

    def interpolation_error(self, chunk: int) -> float:
        """An estimate of the error from resampling the first file, relative to its motion."""
        squares, scatter = 0.0, Scatter()
        with self._readers() as (read, *_):
            for times in spans(self.timeline.count, chunk):
                fine, coarse = (
                    self._even(read, times.start, times.stop, coarser) for coarser in (False, True)
                )
                squares += float(np.linalg.norm(fine - coarse)) ** 2
                scatter.add(np.ascontiguousarray(fine).view(float))
        return float(np.sqrt(squares / (scatter.squares or 1)))


def check_values(run: ImportedRun, space: Space) -> None:
    """Read every snapshot, so that a bad value shows before any work is done."""
    chunk = max(1, _BLOCK_VALUES // space.size)
    for _ in run.chunks(chunk):
        pass
    if run.uneven:
        warn(
            f"{run.origin}: {run.table}: the times of {run.source} are uneven, so it is resampled at a "
            f"spacing of {run.timeline.spacing:.4g}. The interpolation error is about "
            f"{run.interpolation_error(chunk):.1g} of the motion."
        )
