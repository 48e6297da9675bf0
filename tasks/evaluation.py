"""One ROM against the full model, for a batch of runs."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean

import numpy as np

from liftrom.arrays import Sliceable
from liftrom.bases.coordinates import Projection
from liftrom.equations.start import EQUATIONS
from liftrom.reduction.integrators import Stepper, Trajectories
from liftrom.reduction.measures import measure, projection_error
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RomEntry, RunEntry
from liftrom.store.chunks import write_array
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_model
from liftrom.store.results import JUDGED

_TIMED_AGAIN_BELOW = 0.02
"""Seconds. One interruption would distort a run so short, so the best of three counts."""
_HELD_ENTRIES = 2**22


def _read_projection(catalog: Catalog, item: str, field: str) -> Projection:
    return Projection(*(finished_array(catalog, item, name)[...] for name in (field, f"{field}_missed")))


def least_rank(
    catalog: Catalog, batches: list[tuple[list[int], dict[str, str]]], tolerance: float, largest: int
) -> int:
    """No ROM beats its projection error, so smaller ranks than this cannot meet the tolerance.

    Each batch has the numbers of some training runs, and the item with each field's projection.
    """
    judged = [names for field, names in EQUATIONS[catalog.equation].measured.items() if field in JUDGED]
    runs = []
    for numbers, items in batches:
        read = {field: _read_projection(catalog, item, field) for field, item in items.items()}
        for index, number in enumerate(numbers):
            run = {field: projection[index] for field, projection in read.items()}
            runs.append((run, slice(catalog.runs[number].train_count)))

    def error(names: tuple[str, ...], rank: int) -> float:
        return fmean(projection_error([run[name] for name in names], rank, times) for run, times in runs)

    enough = (rank for rank in range(1, largest) if all(error(names, rank) <= tolerance for names in judged))
    return next(enough, largest)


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
    model, equation = read_model(catalog, rom), EQUATIONS[catalog.equation]
    starts: list[Sliceable] = [finished_array(catalog, run.item, "start") for run in runs]
    if sum(np.prod(array.shape) for array in (*model.bases.values(), *starts)) <= _HELD_ENTRIES:
        model = replace(model, bases={name: basis[...] for name, basis in model.bases.items()})
        starts = [start[...] for start in starts]
    points, timeline = [run.point for run in runs], Timeline(**runs[0].timeline)
    start = model.reduce(equation.fields, starts, points)
    stepper = Stepper(model, rom.integrator, points, timeline.step)

    def run_alone(index: int) -> Trajectories:
        tries = [stepper.run(start, timeline, slice(index, index + 1))]
        while len(tries) < 3 and tries[0].seconds < _TIMED_AGAIN_BELOW:
            tries.append(stepper.run(start, timeline, slice(index, index + 1)))
        return min(tries, key=lambda trajectories: trajectories.seconds)

    alone = [run_alone(index) for index in range(len(runs))]
    states = {name: np.concatenate([each.states[name] for each in alone]) for name in alone[0].states}
    energy, lifted_energy = model.energies(states, points)
    projected = {field: _read_projection(catalog, name, field) for field, name in projections.items()}
    rows = [
        {"point": index} | row
        for index, run in enumerate(runs)
        for row in measure(
            alone[index],
            {field: projection[index] for field, projection in projected.items()},
            equation.measured,
            energy[index],
            None if lifted_energy is None else lifted_energy[index],
            run.train_count,
        )
    ]
    for name in equation.fields:
        write_array(item, name, ["point", "time", "mode"], states[name])
    write_array(item, "energy", ["point", "time"], energy)
    if lifted_energy is not None:
        write_array(item, "lifted_energy", ["point", "time"], lifted_energy)
    item.finish(rows=rows)
