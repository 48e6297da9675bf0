"""Runs into the store: solved by the full model, or imported."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from liftrom.arrays import Array, describe_point
from liftrom.solvers.full_order import Chunks, solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import node_chunk
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.chunks import StoredArray, create_array, write_array
from liftrom.store.declared import Misfit, conformed
from liftrom.store.items import DamagedItem, Item
from liftrom.store.restore import read_equation, read_space, read_start
from liftrom.study.problem import Imported


def write_input(arrays: Mapping[str, Any], item: Item, label: str) -> None:
    """Store a copy of the user's matrices or start, so that the store does not depend on their files."""
    item.begin(label)
    for name, values in arrays.items():
        write_array(item, name, [f"{name}_entry"], values)
    item.finish(seconds=None)


def label_of(run: RunEntry, imported: Imported | None) -> str:
    return f"{'import' if imported else 'full model'} {describe_point(run.point)}".strip()


@dataclass
class _Progress:
    """How far a run has come: the snapshots that are `done`, their cost, and the times in a chunk."""

    done: int
    seconds: float
    time_chunk: int
    resumed_at: int = 0


def _resumable(
    item: Item, names: tuple[str, ...], shape: tuple[int, int]
) -> tuple[_Progress, list[Array]] | None:
    """An interrupted run's progress and its last snapshot, if they are sound and of this shape."""
    if item.status == "partial":
        with suppress(DamagedItem, Misfit):
            progress: _Progress = conformed(_Progress, item.attributes.get("progress"), "progress")
            arrays = [StoredArray(item, name) for name in names]
            if (
                0 < progress.done <= shape[0]
                and progress.time_chunk > 0
                and {a.shape for a in arrays} == {shape}
            ):
                return progress, [array[progress.done - 1] for array in arrays]
    return None


def _stream(
    catalog: Catalog,
    run: RunEntry,
    label: str,
    chunk: int,
    chunks: Callable[[int, int, Any], Iterator[Array]],
) -> dict[str, Any]:
    """Write chunk after chunk, noting each one that is complete. It returns the facts of the run."""
    item = catalog.item(run.item)
    names = read_equation(catalog).fields
    space = read_space(catalog)
    times = Timeline(**run.timeline).times
    progress, last = _resumable(item, names, (len(times), space.size)) or (_Progress(0, 0.0, chunk), None)
    if last is None or progress.time_chunk > 2 * chunk:  # Workers may have less memory this time.
        progress, last = _Progress(0, 0.0, chunk), None
        item.begin(label)
        write_array(item, "time", ["time"], times)
        for name in names:
            create_array(item, name, {"time": len(times), "node": space.size}, (chunk, node_chunk(space)))
    progress.resumed_at = progress.done
    source, began = chunks(progress.time_chunk, progress.done, last), time.thread_time()
    for snapshots in source:
        progress.seconds += time.thread_time() - began
        if progress.done == 0:
            write_array(item, "start", ["field", "node"], snapshots[:, 0])
        for name, field in zip(names, snapshots, strict=True):
            StoredArray(item, name)[progress.done : progress.done + len(field)] = field
        progress.done += snapshots.shape[1]
        item.update(progress=asdict(progress))
        began = time.thread_time()
    facts = {key: getattr(progress, key) for key in ("seconds", "time_chunk", "resumed_at")}
    return facts | {"set_up_seconds": source.set_up_seconds if isinstance(source, Chunks) else 0.0}


def solved_chunks(catalog: Catalog, run: RunEntry, size: int, done: int = 0, last: Any = None) -> Chunks:
    """The full model's chunks of snapshots, from the start or from the `last` of those that are `done`."""
    space = read_space(catalog)
    start = read_start(catalog) if last is None else None
    began = time.thread_time()
    state = start.state(space, run.point) if start else last
    starting = time.thread_time() - began
    chunks = solve_in_chunks(
        read_equation(catalog), space, run.point, Timeline(**run.timeline), state, size, done
    )
    chunks.set_up_seconds += starting
    return chunks


def solve_run(catalog: Catalog, run: RunEntry, chunk: int, item: Item, label: str) -> None:
    item.finish(
        parameters=run.point, **_stream(catalog, run, label, chunk, partial(solved_chunks, catalog, run))
    )


def import_run(source: Imported, catalog: Catalog, run: RunEntry, chunk: int, item: Item, label: str) -> None:
    facts = _stream(catalog, run, label, chunk, lambda size, done, _: source.chunks(size, done))
    item.finish(parameters=run.point, **facts | {"seconds": None})
