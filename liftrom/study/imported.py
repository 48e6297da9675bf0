"""From a study's [[snapshots]] to its imported runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.errors import warn
from liftrom.imports.placement import node_order, node_shapes
from liftrom.imports.residual_check import check_solves
from liftrom.imports.runs import FieldFile, ImportedRun
from liftrom.readers.fields import even_spacing, read_mesh, read_times
from liftrom.readers.snapshots import SnapshotFile, open_snapshots, snapshot_shape
from liftrom.readers.source import Source
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.study.messages import locate
from liftrom.study.schema import SnapshotTable, Study, TimeRange
from liftrom.study.settings import field_names

_LEARNT_STEPS = 20
"""From one snapshot to the next, unless the study says: a stiffness is fitted in continuous time."""
_MOST_CHECKED = 50
"""Imported runs that are put into the equation."""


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
    place, timeline = (study.origin, f"[{where}]"), replace(timeline, count=count)
    run = ImportedRun(*place, equation, ends, point, tuple(files), shapes, times, uneven, available, timeline)
    if run.derived:
        cause = f"{run.source} comes without velocities, so they are derived by finite differences."
        warn(locate(study.origin, where, ", ".join(run.derived), cause))
    return run


def doubts_about(
    runs: Sequence[ImportedRun], study: Study, equation: Equation, space: Space, start: Start | None
) -> tuple[str, ...]:
    """Why these runs seem not to be the study's. Each reason is also warned of, and a sure one is refused."""
    checked = () if study.learns else runs[:: len(runs) // _MOST_CHECKED + 1]
    doubt = next(filter(None, (check_solves(equation, space, run) for run in checked)), None)
    if doubt:
        warn(f"{study.origin}: {doubt}")
    return (doubt,) if doubt else ()
