"""From a study's [[snapshots]] to its imported runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.errors import warn
from liftrom.imports.doubts import equation_doubt, start_doubts
from liftrom.imports.placement import are_uneven, listed_positions, node_order, node_shapes
from liftrom.imports.restarts import without_repeats
from liftrom.imports.runs import FieldFile, ImportedRun
from liftrom.readers.fields import even_spacing, read_mesh, read_times
from liftrom.readers.meshes import one_mesh_process
from liftrom.readers.snapshots import SnapshotFile, open_snapshots, snapshot_shape
from liftrom.readers.source import Source
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.study.messages import locate
from liftrom.study.schema import SnapshotTable, Study, TimeRange
from liftrom.study.settings import field_names, starts

_LEARNT_STEPS = 20
"""The steps between snapshots, unless the study says: a stiffness is fitted in continuous time."""


def _sources(
    table: SnapshotTable, fields: tuple[str, ...], shown: Mapping[str, tuple[str, ...]]
) -> dict[tuple[str, ...], Source]:
    if state := table.files.get("state"):
        return {(name,): replace(state, part=(n, len(fields))) for n, name in enumerate(fields)}
    return {parts: table.files[name] for name, parts in shown.items() if name in table.files}


def _stated_times(table: SnapshotTable) -> tuple[Array | None, int | None]:
    """The times that the table lists, and the number that it states. Either may be None."""
    if isinstance(times := table.times, Source | tuple):
        listed = read_times(times) if isinstance(times, Source) else np.array(times)
        return listed, len(listed)
    return None, times.count if times else None


def _first_source(study: Study, table: SnapshotTable) -> Source:
    key, source = next(iter(table.files.items()))
    return replace(source, part=(0, 2 * len(field_names(study)))) if key == "state" else source


def _shape_in(study: Study, table: SnapshotTable) -> tuple[int, ...]:
    return snapshot_shape(_first_source(study, table), _stated_times(table)[1])


def count_nodes(study: Study) -> int:
    """The number of nodes in a study with no grid and no matrix."""
    if study.matrices and study.matrices.coordinates:
        return len(read_mesh(study.matrices.coordinates)[0])
    return int(np.prod(_shape_in(study, study.snapshots[0])))


def _shapes(study: Study, space: Space) -> list[tuple[int, ...]]:
    files = study.matrices
    if files and not (files.stiffness or files.mass or files.damping or files.coordinates or files.sites):
        return [_shape_in(study, study.snapshots[0])]
    return node_shapes(space)


def _spacing(times: Array, named: str) -> tuple[float, int, bool]:
    """The spacing, the number of snapshots at it, and whether they have to be interpolated."""
    spacing, gaps = even_spacing(times, named), np.diff(times)
    usual = even_spacing(times[:-1], named) if len(times) > 3 else None
    exact = usual and np.ptp(gaps[:-1]) < 1e-6 * usual
    if usual and gaps[-1] < (1 - 1e-3) * usual and (exact or spacing is None):
        warn(f"{named}: the last step is short, so the snapshot at t = {times[-1]:.10g} is left out.")
        return usual, len(times) - 1, False
    return spacing or float(gaps.mean()), len(times), spacing is None


def _clock(
    study: Study, table: SnapshotTable, where: str, file: SnapshotFile, listed: Array | None
) -> tuple[Array, Indices | None, float, int, bool]:
    """The times to read, their numbers in the file after any restart, and what `_spacing` makes of them."""
    times, named = table.times, f"{study.origin}: the times of {file.source}"
    start, spacing = 0.0, (study.time.step or 0.0) * study.time.save_every
    if isinstance(times, TimeRange):
        start, spacing = times.start, times.step or ((times.stop or 0.0) - times.start) / (file.count - 1)
    even = start + spacing * np.arange(file.count)
    if times is None and file.times is not None and abs(file.times - even).max() >= 1e-3 * spacing:
        listed = file.times
    if listed is not None:
        named = str(times) if isinstance(times, Source) else named
        if (kept := without_repeats(listed, file.read)) is not None:
            repeated = np.delete(listed, kept)
            warn(
                f"{named}: the run was restarted, and repeats t = {repeated[0]:.10g}. The earlier snapshots "
                f"of such times are left out: {len(repeated):,} of {len(listed):,}."
            )
            listed = listed[kept]
        return listed, kept, *_spacing(listed, named)
    if not spacing:
        way_out = "Give a file, a list or a range such as { step = 0.1 }, or set [time] step."
        raise study.error(where, "times", f"missing, and {file.source} carries none. {way_out}")
    return even, None, spacing, file.count, False


def _wanted_positions(study: Study, space: Space, shapes: list[tuple[int, ...]]) -> Grid | Array:
    """Where the nodes lie. On a mesh with no coordinates, the first file of the first run says."""
    if isinstance(space, Grid):
        return space
    if space.axis_names:
        return space.positions
    table = study.snapshots[0]
    with open_snapshots(_first_source(study, table), shapes, _stated_times(table)[1], True) as file:
        positions = listed_positions(file.array.coordinates, file.node_shape)
    return (
        space.positions if positions is None else np.repeat(positions, space.size // len(positions), axis=0)
    )


@one_mesh_process()
def open_run(study: Study, table: SnapshotTable, where: str, equation: Equation, space: Space) -> ImportedRun:
    """The run that a [[snapshots]] table describes. `where` names that table in messages."""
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
                times, kept, spacing, available, uneven = _clock(study, table, where, file, listed)
            placed, order = (file.array.coordinates, file.node_shape), None
            if file.array.coordinates:
                order = node_order(source, *placed, _wanted_positions(study, space, shapes))
            relabelled = file.relabelled or order is not None
            graded = study.learns and are_uneven(listed_positions(*placed))
            files.append(FieldFile(source, parts, order, relabelled, graded))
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
    run = ImportedRun(
        *place,
        equation,
        ends,
        space.size,
        point,
        tuple(files),
        shapes,
        times,
        uneven,
        available,
        timeline,
        kept,
    )
    if not run.derived:
        return run
    run = run.with_fitted_starts()
    cause = f"{run.source} comes without velocities, so they are derived by finite differences."
    for name, fit in run.fitted.items():
        outcome = "fitted to many of them" if fit.weights.any() else "zero, as far as they show"
        cause += (
            f" The snapshots have noise, rounding or kinks of about {fit.noise:.1g}, so the first {name} is "
            f"{outcome}, to within {fit.error:.1g}."
        )
    warn(locate(study.origin, where, ", ".join(run.derived), cause))
    return run


@one_mesh_process()
def doubts_about(
    runs: Sequence[ImportedRun], study: Study, equation: Equation, space: Space, start: Start | None
) -> tuple[str, ...]:
    """Why these runs seem not to be the study's. Each reason is also warned of, and a sure one is refused."""
    places = {name: locate("", each.table, each.key, "") for name, each in starts(study).items()}
    has_mass = not study.matrices or bool(study.matrices.mass)
    found = tuple(filter(None, [equation_doubt(runs, equation, space, study.learns, has_mass)]))
    found += tuple(start_doubts(runs, start, space, places)) if start else ()
    for doubt in found:
        warn(f"{study.origin}: {doubt}")
    for each in starts(study).values() if runs and not start else ():
        if each.value is not None and each.value != 0:
            cause = f"it is not used without {next(iter(places))}: predictions start as the runs do."
            warn(locate(study.origin, each.table, each.key, f"{cause} Give both, or neither."))
    return found
