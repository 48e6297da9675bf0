"""The full model's own errors: of its step, of its grid, and of a start against its ends."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from liftrom.arrays import Array, spans
from liftrom.diagnosis.faults import Roughness, contradictions
from liftrom.prediction.checking import Comparison
from liftrom.reduction.measures import finite
from liftrom.solvers.full_order import SCHEMES, StepFailed
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.items import Item
from liftrom.store.restore import read_equation, read_run, read_space, read_start
from liftrom.tasks.sweep import solved_chunks

_ASYMPTOTIC_BELOW = 0.02
"""An error this small falls by the scheme's order when the step is halved. A larger one need not."""
_TIMES = 4


def _stored_chunks(catalog: Catalog, run: RunEntry, times: tuple[slice, ...]) -> Iterator[Array]:
    fields = read_run(catalog, run, run.timeline["count"]).fields.values()
    return (np.stack([field[some] for field in fields]) for some in times)


def check_grid(catalog: Catalog, runs: list[RunEntry], item: Item, label: str) -> None:
    item.begin(label)
    equation, grid, coarse, ends = read_equation(catalog), read_space(catalog), list[Any](), list[Any]()
    assert isinstance(grid, Grid)
    for run in runs:
        start, roughness = read_start(catalog).state(grid, run.point), Roughness(equation, grid)
        found = contradictions(equation, grid, start, run.point, Timeline(**run.timeline).times[-1])
        ends += [end | {"point": run.point} for end in found]
        roughness.add(start)
        later = np.linspace(0, run.timeline["count"] - 1, _TIMES).astype(int)[1:].tolist()
        if catalog.keeps_snapshots:
            for snapshot in _stored_chunks(catalog, run, tuple(slice(n, n + 1) for n in later)):
                roughness.add(snapshot[:, 0])
        coarse += [own | {"point": run.point} for own in roughness.found()]
    item.finish(wavelengths=coarse, contradictions=ends)


def _step_errors(
    catalog: Catalog,
    run: RunEntry,
    own: Iterator[Array],
    chunk: int,
    factor: int,
    roughness: Roughness | None,
) -> tuple[float, float]:
    """At the worst time, and over the whole run, from a run at a step `factor` times smaller."""
    equation, timeline = read_equation(catalog), Timeline(**run.timeline)
    finer = replace(timeline, step=timeline.step / factor, save_every=timeline.save_every * factor)
    comparison = Comparison(equation, read_space(catalog))
    for coarse, fine in zip(
        own, solved_chunks(catalog, replace(run, timeline=finer.to_json()), chunk), strict=True
    ):
        for name, index in comparison.fields.items():
            comparison.add(name, coarse[index], fine[index])
        if roughness:
            roughness.add(coarse[:, -1])
    # Richardson: the finer run has a share of the error too.
    kept = 1 - factor ** -SCHEMES[timeline.scheme].order
    worst, whole = comparison.errors()
    return worst / kept, whole / kept


def check_step(catalog: Catalog, runs: list[RunEntry], chunk: int, item: Item, label: str) -> None:
    """With at most two more runs. Where no snapshots are kept, one of them repeats the study's own."""
    item.begin(label)
    (run,), space, kept = runs, read_space(catalog), catalog.keeps_snapshots
    roughness = Roughness(read_equation(catalog), space) if isinstance(space, Grid) and not kept else None
    facts: dict[str, Any] = {"point": run.point, "timeline": run.timeline}
    try:
        for factor in (2, 4) if kept else (4,):
            times = spans(run.timeline["count"], chunk)
            own = _stored_chunks(catalog, run, times) if kept else solved_chunks(catalog, run, chunk)
            worst, whole = _step_errors(catalog, run, own, chunk, factor, roughness)
            facts |= {"step_error": finite(worst), "motion_error": finite(whole)}
            if not worst > _ASYMPTOTIC_BELOW:
                break
    except StepFailed:
        facts |= {"step_error": None, "motion_error": None, "failed": True}
    found = roughness.found() if roughness else ()
    item.finish(wavelengths=[own | {"point": run.point} for own in found], **facts)
