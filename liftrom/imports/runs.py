"""A run from the user's own solver, read as evenly spaced snapshots of all the equation's fields."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.bases.scatter import Scatter
from liftrom.equations.statement import Equation
from liftrom.errors import InputError, warn
from liftrom.imports.differences import REACH, time_derivative
from liftrom.imports.placement import own_nodes
from liftrom.imports.resampling import interpolation, resampled
from liftrom.readers.snapshots import SnapshotFile, open_snapshots
from liftrom.readers.source import Source, content_hash
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space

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
    origin: str
    table: str
    """What messages call the study and this run in it, as in `study.toml` and `[snapshots #1]`."""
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

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.origin}: {self.table}: {cause}")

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


def check_values(run: ImportedRun, space: Space) -> None:
    """Read every snapshot, so that a bad value shows before any work is done."""
    chunk, fixed = max(1, 2**22 // space.size), space.fixed if isinstance(space, Mesh) else np.zeros(0, int)
    held = [n for n, name in enumerate(run.equation.fields) if name not in run.equation.velocities.values()]
    first, moved, largest = None, 0.0, 0.0
    for fields in run.chunks(chunk):
        if len(fixed):
            values = fields[:, :, fixed][held]
            first = values[:, :1] if first is None else first
            moved, largest = max(moved, abs(values - first).max()), max(largest, abs(fields[held]).max())
    if moved > 0.01 * largest:
        raise run.error(
            f"the fixed nodes move by {moved:.3g} in {run.source}. Check which are fixed, and that the nodes "
            "are in the matrices' order."
        )
    if run.uneven:
        warn(
            f"{run.origin}: {run.table}: the times of {run.source} are uneven, so it is resampled at a "
            f"spacing of {run.timeline.spacing:.4g}. The interpolation error is about "
            f"{run.interpolation_error(chunk):.1g} of the motion."
        )
