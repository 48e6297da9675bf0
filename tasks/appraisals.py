"""A finished model as users will meet it: its whole calls, its outputs, and its estimate's blind spots."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.diagnosis.experience import read_experienced
from liftrom.diagnosis.search import corners, spread_points
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.equations.outputs import Output, named_outputs
from liftrom.prediction.batches import Request
from liftrom.prediction.estimate import some_times
from liftrom.prediction.missed_forces import measure_missed, shaping_parameters
from liftrom.prediction.outputs import output_errors, variations
from liftrom.prediction.trained import Trained
from liftrom.reduction.integrators.windowed import CubatureStepper
from liftrom.reduction.measures import finite, regimes
from liftrom.reduction.operators import Operators
from liftrom.reduction.window_choice import step_work
from liftrom.store.catalog import Catalog, RomEntry, twin_of
from liftrom.store.items import Item
from liftrom.store.outputs import full_outputs
from liftrom.store.restore import read_rom_outputs
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger

_ENOUGH_SECONDS, _LONG_SECONDS = 0.02, 2.0
_FEW, _MOST_POINTS = 4, 128
"""The points of a first batch that is timed, and the most of a second."""
_SURVEY_WORK, _FEWEST_ON_AN_AXIS, _SURVEYED_ON_AN_AXIS = 4e9, 6, 24
"""A survey may take about so many multiplications, but has at least so many points for a parameter."""
_TRAINING_SURVEYED = 6
_STEADY = 0.01
"""An output that varies by less than this share of its size, such as an energy, gets no warning."""


def affordable_points(rom: Trained, wanted: int, per_node: float = 0.0) -> int:
    """How many of the `wanted` points a survey can have, if each also costs so much for each node."""
    twin, timeline, first = rom.twin or rom.model, rom.timeline, rom.training[:1]
    starts = Request(**vars(rom), points=first).reduced_starts(first)
    dense = CubatureStepper(Operators(twin, first), "", starts, timeline).dense_products if rom.twin else 1
    readings = sum(len(part.readings) for part in twin.system.forces)
    step = step_work(twin.rank, twin.deim_points or 0, readings, dense)
    work = timeline.count * timeline.save_every * step + per_node * twin.space.size
    fewest = _FEWEST_ON_AN_AXIS * min(len(rom.varied_ranges) or 1, 3)
    return int(np.clip(_SURVEY_WORK / work, min(fewest, wanted), wanted))


def _survey(catalog: Catalog, rom: RomEntry, fits: bool, item: Item, label: str) -> None:
    item.begin(label)
    began, points, missed, usual = time.thread_time(), list[Any](), list[float](), 0.0
    if fits:
        trained = read_experienced(catalog, replace(rom, windows=None)).in_memory()
        ranges, first = trained.varied_ranges, dict(trained.training[0])
        shaping = shaping_parameters(trained.equation, trained.model.space, list(ranges))
        count = affordable_points(trained, _SURVEYED_ON_AN_AXIS * min(len(shaping), 4), 3000 + 20 * rom.rank)
        points = [*spread_points(ranges, first, count, 0), *corners(ranges, first)[:count]]
        points = [point for point in points if point not in trained.training]
        both = points + [
            trained.training[n] for n in some_times(0, len(trained.training), _TRAINING_SURVEYED)
        ]
        found = measure_missed(trained, both, Request(**vars(trained), points=both).run_twin(both))
        missed, usual = found[: len(points)].tolist(), float(found[len(points) :].max())
    item.finish(points=points, missed=missed, usual=usual, seconds=time.thread_time() - began)


def add_surveys(ledger: Ledger, budget: Budget) -> None:
    """For each method's largest twin, a survey of the forces outside its bases, if a parameter shapes any."""
    catalog, problem = ledger.catalog, budget.problem
    training = [run.point for run in catalog.runs if run.train_count]
    varied = [n for n in catalog.parameters if n in catalog.ranges or len({p[n] for p in training}) > 1]
    if not shaping_parameters(problem.equation, problem.space, varied):
        return
    largest = {
        rom.method: rom for rom in sorted(catalog.roms, key=lambda rom: (rom.rank, rom.deim_points or 0))
    }
    for method, rom in largest.items():
        if rom.twin and not (entry := catalog.methods[method]).learnt:
            fits, inputs = budget.holds_model(surveying=True), [catalog.methods[twin_of(method)].operators]
            key = [rom.twin, rom.scheme, catalog.statement, catalog.start, catalog.ranges, fits]
            work = partial(_survey, catalog, rom, fits)
            name = ledger.add("surveys", key, "forces outside the bases", inputs, work)
            catalog.methods[method] = replace(entry, survey=name)


def _seconds(call: Callable[[], Any]) -> float:
    """The least processor time of a few calls, since the first may prepare what the later ones share."""
    spent = list[float]()
    while len(spent) < 3 and sum(spent) < (_ENOUGH_SECONDS if len(spent) > 1 else _LONG_SECONDS / 2):
        began = time.thread_time()
        call()
        spent.append(time.thread_time() - began)
    return min(spent)


def _call_seconds(trained: Trained) -> dict[str, float]:
    """What a point of `predict_many` takes, and what one `predict` does with all its outputs read."""
    from liftrom.rom import Rom

    rom, random = Rom(trained), np.random.default_rng(0)

    def points(count: int) -> list[dict[str, float]]:
        """They are new each time, so that no work is left over from the last call."""
        return [
            {n: float(random.uniform(*ends)) for n, ends in rom.training_range.items()} for _ in range(count)
        ]

    def single(end: float | None = None) -> None:
        found = rom.predict(points(1)[0], end=end)
        for name in found.data_vars.keys() - trained.equation.shown.keys():
            if "time" in found[name].dims:
                np.asarray(found[name])

    with warnings.catch_warnings(action="ignore"):
        single(float(trained.timeline.times[1]))  # It compiles, and prepares what all calls share.
        one = _seconds(single)
        few = _seconds(lambda: rom.predict_many(points(_FEW))) / _FEW if one < 1 else one
        # What a call costs once may be most of that, so a batch is as large as is affordable.
        count = int(min(_MOST_POINTS, _LONG_SECONDS / few, max(24 * (one / few - 1), _ENOUGH_SECONDS / few)))
        batch = _seconds(lambda: rom.predict_many(points(count))) / count if count > 2 * _FEW else few
    return {"single": one, "batch": batch}


def _reading_seconds(trained: Trained, outputs: Sequence[Output], chunk: int) -> float:
    """What it takes to read these outputs off a full run, chunk by chunk."""
    if not outputs:
        return 0.0
    space, point, times = trained.model.space, trained.training[0], trained.timeline.times
    state, chunk = trained.starts[0].state(space, point), min(chunk, max(1, 2**21 // space.size))
    fields = {
        name: np.tile(row, (chunk, 1)) for name, row in zip(trained.equation.fields, state, strict=True)
    }
    evaluator = OutputEvaluator(trained.equation, space, outputs)
    read = partial(evaluator.read_run, fields, point, np.resize(times, chunk))
    read()
    return _seconds(read) * len(times) / chunk


def _full_seconds(catalog: Catalog, trained: Trained) -> dict[str, float]:
    """What one more full run takes that keeps only the outputs of a `batch`, or those of a `single` call."""
    runs = [catalog.item(run.item).facts for run in catalog.runs if catalog.item(run.item).finished]
    if any(facts["seconds"] is None for facts in runs):
        return {}
    stepping = median(facts["seconds"] for facts in runs)
    # The first run of a process also derives its formulas, which one more run would not repeat.
    set_up = min(facts.get("set_up_seconds", 0.0) for facts in runs)
    run = stepping + (set_up if len(runs) > 2 else min(set_up, stepping))
    wanted = {"batch": [own for own in trained.outputs if own.kind == "value"], "single": trained.outputs}
    return {call: run + _reading_seconds(trained, own, runs[0]["time_chunk"]) for call, own in wanted.items()}


@np.errstate(all="ignore")
def _outputs(catalog: Catalog, rom: RomEntry, outputs: Sequence[Output]) -> dict[str, Any]:
    """For each output and regime, the number of each run and the error there."""
    own = read_rom_outputs(catalog, rom, set(range(len(catalog.runs)))) if outputs else {}
    true, found = full_outputs(catalog, own), dict[str, Any]()
    for name, output in named_outputs(outputs).items():
        exact: dict[int, Array] = {number: true[number][output.rows].T[None] for number in sorted(true)}
        largest = max(
            float(variations(np.nan_to_num(v))[0]) for n, v in exact.items() if catalog.runs[n].train_count
        )
        size = max(math.sqrt((np.nan_to_num(values) ** 2).mean()) for values in exact.values())
        found[name] = {"train": [], "test": [], "variation": largest, "steady": largest <= _STEADY * size}
        for number, values in exact.items():
            # Where the full model's output has no value, as a phase may not, there is nothing to miss.
            difference = np.where(np.isfinite(values), own[number][output.rows].T[None] - values, 0)
            for regime, times in regimes(catalog.runs[number].train_count, values.shape[1]):
                error = output_errors(difference[:, times], np.nan_to_num(values), largest)[0]
                found[name][regime].append([number, finite(error)])
    return found


def _appraise(catalog: Catalog, rom: RomEntry, fits: bool, item: Item, label: str) -> None:
    item.begin(label)
    trained = read_experienced(catalog, replace(rom, appraisal=None))
    trained = trained.in_memory() if fits else trained
    facts = {
        "outputs": _outputs(catalog, rom, trained.outputs),
        "full_seconds": _full_seconds(catalog, trained),
    }
    item.finish(seconds=_call_seconds(trained), **facts)


def add_appraisals(ledger: Ledger, budget: Budget) -> None:
    """One item for each of the catalog's models, whose results and outputs must be finished."""
    catalog = ledger.catalog
    for number, rom in enumerate(catalog.roms):
        work = partial(_appraise, replace(catalog, study={}), rom, budget.holds_model())
        key, label = [catalog.outputs, rom.results], f"whole calls of {rom}"
        name = ledger.add("appraisals", key, label, list(rom.results), work, group="whole calls and outputs")
        catalog.roms[number] = replace(rom, appraisal=name)
