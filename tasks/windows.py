"""The item with a model's windows in time, and with its twin's."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from liftrom.diagnosis.search import corners, spread_points
from liftrom.prediction.batches import Request
from liftrom.prediction.starts import reduced_starts
from liftrom.reduction.window_choice import WindowChoice
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.chunks import write_array
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_trained

_POINTS_ON_AN_AXIS, _MOST_POINTS, _JUDGES = 20, 80, 8
_MOST_TIMES = 768
"""The runs that windows are chosen from are saved at about so many times at most."""
_TWIN_SHARE = 0.3
"""The twin's windows may add this share of the error that the model's may."""


def build_windows(
    catalog: Catalog, rom: RomEntry, count: int | None, accuracy: float, item: Item, label: str
) -> None:
    """Without a `count`, it is chosen, and the item has no `ranks` if windows would not pay.

    The catalog has only the training runs.
    """
    item.begin(label)
    began, trained = time.thread_time(), read_trained(catalog, rom)
    runs = catalog.runs[:: len(catalog.runs) // _MOST_POINTS + 1]
    points, timeline = [run.point for run in runs], trained.timeline
    stride = min(
        runs[0].train_count // _MOST_TIMES + 1, max(1, (runs[0].train_count - 1) // (2 * (count or 1)))
    )
    timeline = replace(
        timeline, count=-(-(runs[0].train_count - 1) // stride) + 1, save_every=stride * timeline.save_every
    )
    states = [finished_array(catalog, run.item, "start") for run in runs]
    starts, judges = reduced_starts(trained.model, trained.twin, trained.equation.fields, states, points), 0
    if catalog.start and (ranges := trained.varied_ranges):
        wanted, judges = min(_POINTS_ON_AN_AXIS * len(ranges), _MOST_POINTS) + _JUDGES, _JUDGES
        more = [point for point in corners(ranges, points[0])[:16] if point not in points]
        more += spread_points(ranges, points[0], wanted, 1)
        further = Request(**vars(trained), points=more).reduced_starts(more)
        points, starts = points + more, {n: np.vstack([own, further[n]]) for n, own in starts.items()}
    choice, samples = WindowChoice(trained.model, points, starts, timeline, judges), {}
    facts: dict[str, Any] = {"ranks": []}
    if choice.sound and (number := count or choice.best_count(accuracy)):
        windows = choice.windows(number, accuracy)
        ranks = [window.rank for window in windows.members]
        sites = [sum(len(own.numbers) for own in window.choices) for window in windows.members]
        if count or choice.pays(ranks, sites):
            samples = windows.as_samples()
            facts = {"ranks": ranks, "sites": sites, "times": windows.times.tolist()}
            del choice
            if trained.twin and (finer := WindowChoice(trained.twin, points, starts, timeline, judges)).sound:
                own = finer.windows(number, _TWIN_SHARE * accuracy).as_samples()
                samples |= {f"twin_{name}": values for name, values in own.items()}
    for name, values in samples.items():
        write_array(item, name, [f"{name}_{axis}" for axis in range(np.ndim(values))], values)
    item.finish(seconds=time.thread_time() - began, **facts)
