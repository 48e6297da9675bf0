"""One ROM against the full model, for a batch of runs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from liftrom.arrays import Sliceable
from liftrom.bases.coordinates import Projection
from liftrom.prediction.batches import reduced_starts
from liftrom.prediction.estimate import Twinned
from liftrom.reduction.energies import energies
from liftrom.reduction.measures import finite, measure, projection_errors, regimes
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.operators import Operators
from liftrom.reduction.trajectories import Stepper, Trajectories
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RomEntry, RunEntry
from liftrom.store.chunks import write_array
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_equation, read_model, read_twin

_TIMED_AGAIN_BELOW = 0.02
"""Seconds. One interruption would distort a run so short, so the best of three counts."""
_HELD_ENTRIES = 2**22


def _read_projections(catalog: Catalog, items: Mapping[str, str]) -> dict[str, Projection]:
    return {
        field: Projection(
            *(finished_array(catalog, item, field + part)[...] for part in ("", "-missed", "-sizes"))
        )
        for field, item in items.items()
    }


def least_rank(
    catalog: Catalog,
    batches: list[tuple[list[int], dict[str, str]]],
    tolerance: float,
    largest: int,
    worst: bool,
) -> int:
    """No ROM beats its projection error, so smaller ranks than this cannot meet the tolerance.

    Each batch has the numbers of some training runs, and the item with each field's projection.
    The error is the mean over the runs, or the `worst`.
    """
    judged, runs = read_equation(catalog).judged.values(), []
    for numbers, items in batches:
        read = _read_projections(catalog, {name: items[name] for names in judged for name in names})
        for index, number in enumerate(numbers):
            runs.append(
                (
                    {field: each[index] for field, each in read.items()},
                    slice(catalog.runs[number].train_count),
                )
            )

    def error(names: tuple[str, ...], rank: int) -> float:
        both = [projection_errors([run[name] for name in names], rank, "train", times) for run, times in runs]
        return (max if worst else fmean)(whole if np.isnan(motion) else motion for whole, motion in both)

    low, high = 0, largest
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if all(error(names, middle) <= tolerance for names in judged) else (middle, high)
        )
    return high


def _timed_alone(stepper: Stepper, points: int) -> Iterator[Trajectories]:
    for index in range(points):
        tries = [stepper.run(slice(index, index + 1))]
        while len(tries) < 3 and tries[0].seconds < _TIMED_AGAIN_BELOW:
            tries.append(stepper.run(slice(index, index + 1)))
        yield min(tries, key=lambda trajectories: trajectories.seconds)


def evaluate_rom(
    catalog: Catalog,
    rom: RomEntry,
    runs: list[RunEntry],
    projections: Mapping[str, str],
    item: Item,
    label: str,
) -> None:
    """`projections` names, for each measured field, the item with these runs in its basis."""
    item.begin(label)
    model, twin, equation = read_model(catalog, rom), read_twin(catalog, rom), read_equation(catalog)
    states: list[Sliceable] = [finished_array(catalog, run.item, "start") for run in runs]
    if sum(np.prod(array.shape) for array in (*model.bases.values(), *states)) <= _HELD_ENTRIES:
        model = replace(model, bases={name: basis[...] for name, basis in model.bases.items()})
        twin = twin and replace(twin, bases={name: model.bases[name] for name in twin.bases})
        states = [state[...] for state in states]
    points, timeline = [run.point for run in runs], Timeline(**runs[0].timeline | {"scheme": rom.scheme})
    starts, operators = reduced_starts(model, twin, equation.fields, states, points), Operators(model, points)
    alone = list(
        _timed_alone(METHODS[rom.method].stepper(operators, rom.integrator, starts, timeline), len(runs))
    )
    together, estimates = Trajectories.joined(alone), dict[str, Any]()
    if twin:
        finer = METHODS[UNIVERSAL].stepper(Operators(twin, points), "", starts, timeline).run()
        twinned = Twinned(equation, twin, together, finer, starts)
        estimates = {
            regime: twinned.estimates(equation.measured, times)
            for regime, times in regimes(runs[0].train_count, timeline.count)
        }
    found, projected = energies(operators, together, timeline), _read_projections(catalog, projections)
    rows = [
        row
        | {
            "point": index,
            "error_estimate": finite(estimates[row["regime"]][row["field"]][index]) if twin else None,
            "online_seconds": alone[index].seconds,
            "diverged_at": None if row["status"] == "ok" else finite(together.diverged_at[index]),
        }
        for index, run in enumerate(runs)
        for row in measure(equation, together.states, projected, found, index, run.train_count)
    ]
    for name in equation.fields:
        write_array(item, name, ["point", "time", "mode"], together.states[name])
    histories = {
        "energy": found.true,
        "lifted_energy": found.lifted,
        "supplied": found.supplied if model.system.exchanges_energy else None,
        "mass": sum((together.states[name] ** 2).sum(axis=-1) for name in equation.mass)
        if equation.mass
        else None,
    }
    for name, history in histories.items():
        if history is not None:
            write_array(item, name, ["point", "time"], history)
    item.finish(rows=rows)
