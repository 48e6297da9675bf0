"""The full model's outputs for a batch of runs: from their snapshots, or as they are solved."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.solvers.full_order import StepFailed
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.chunks import StoredArray, write_array
from liftrom.store.declared import SYMPTOMS
from liftrom.store.items import DamagedItem, Item
from liftrom.store.location import remove, subfolders
from liftrom.store.outputs import output_keys
from liftrom.store.packing import unpack
from liftrom.store.restore import read_equation, read_run, read_space
from liftrom.study.problem import Imported
from liftrom.tasks.jobs import Failures
from liftrom.tasks.sweep import label_of, solved_chunks

SECONDS_AT_RISK = 2.0
"""The least work between two checkpoints."""


@dataclass
class _Progress:
    values: Array
    """The outputs over (rows, times), of which the first `done` times are filled."""
    done: int = 0
    seconds: float = 0.0
    last: Array | None = None
    slot: int = 0
    """Checkpoints take turns in two slots, so that an interruption spoils only the unfinished one."""

    def resume(self, item: Item, shape: tuple[int, int]) -> bool:
        """Take up the item's last checkpoint if it is sound, with a state of this shape."""
        if item.status == "partial" and (saved := item.attributes.get("progress")):
            with suppress(DamagedItem, *SYMPTOMS):
                slot, seconds = range(2)[saved["slot"]], float(saved["seconds"])
                values, state = (StoredArray(item, f"{name}{slot}")[...] for name in ("values", "state"))
                self.values[:, : values.shape[1]] = values
                self.done, self.seconds, self.slot, self.last = (
                    values.shape[1],
                    seconds,
                    slot,
                    state.reshape(shape),
                )
        return self.done > 0

    def save(self, item: Item, state: Array) -> None:
        self.slot = 1 - self.slot
        write_array(item, f"values{self.slot}", ["output", "saved_time"], self.values[:, : self.done])
        write_array(item, f"state{self.slot}", ["field", "node"], state)
        item.update(progress={"done": self.done, "seconds": self.seconds, "slot": self.slot})


@dataclass(frozen=True)
class _Measuring:
    catalog: Catalog
    evaluator: OutputEvaluator
    times: Array
    chunk: int
    checkpoints: Item | None

    def run(self, run: RunEntry, imported: Imported | None, progress: _Progress) -> None:
        catalog = self.catalog
        if catalog.keeps_snapshots or catalog.item(run.item).finished:
            stored = read_run(catalog, run, len(self.times)).fields
            progress.values[:] = self.evaluator.read_run(stored, run.point, self.times)
            return
        names, interval = read_equation(catalog).fields, SECONDS_AT_RISK
        if imported:
            chunks = imported.chunks(self.chunk)
        else:
            chunks = solved_chunks(catalog, run, self.chunk, progress.done, progress.last)
        saved, began = time.monotonic(), time.thread_time()
        for snapshots in chunks:
            progress.seconds += time.thread_time() - began
            when = slice(progress.done, progress.done + snapshots.shape[1])
            fields = dict(zip(names, snapshots, strict=True))
            progress.values[:, when] = self.evaluator.read_run(fields, run.point, self.times[when])
            progress.done, now = when.stop, time.monotonic()
            if self.checkpoints and not imported and now - saved >= interval and when.stop < len(self.times):
                progress.save(self.checkpoints, snapshots[:, -1])
                saved = time.monotonic()
                interval = max(SECONDS_AT_RISK, 20 * (saved - now))
            began = time.thread_time()


def measure_runs(
    catalog: Catalog, runs: list[tuple[RunEntry, Imported | None]], chunk: int, item: Item, label: str
) -> Failures:
    """Store the outputs of runs that share their times. A batch of one resumes from its last checkpoint."""
    equation, space = read_equation(catalog), read_space(catalog)
    evaluator = OutputEvaluator(equation, space, unpack(catalog.outputs))
    times = Timeline(**runs[0][0].timeline).times
    measuring = _Measuring(catalog, evaluator, times, chunk, item if len(runs) == 1 else None)
    progress = {run.item: _Progress(np.empty((len(evaluator.outputs), len(times)))) for run, _ in runs}
    first, failures = progress[runs[0][0].item], Failures()
    if not first.resume(item, (len(equation.fields), space.size)):
        item.begin(label)
    facts: dict[str, Any] = {"outputs": output_keys(catalog), "resumed_at": first.done}
    for run, imported in runs:
        try:
            measuring.run(run, imported, progress[run.item])
        except StepFailed as error:
            failures[run.item] = f"{label_of(run, imported)}: {error}"
            del progress[run.item]
    for name in subfolders(item.folder) or ():
        remove(item.folder / name)
    if progress:
        write_array(item, "values", ["point", "output", "time"], [own.values for own in progress.values()])
        item.finish(runs=list(progress), seconds=sum(own.seconds for own in progress.values()), **facts)
    return failures
