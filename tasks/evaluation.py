"""One ROM against the full model, for a batch of runs."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from liftrom.arrays import Array, Sliceable
from liftrom.bases.coordinates import Projection
from liftrom.equations.statement import Equation
from liftrom.prediction.estimate import Twinned
from liftrom.prediction.starts import reduced_starts
from liftrom.reduction.energies import energies
from liftrom.reduction.expansion import as_samples, truncated
from liftrom.reduction.measures import distance, finite, measure, regimes, sizes
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import ReducedStepper, Trajectories
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RomEntry, RunEntry
from liftrom.store.chunks import write_array
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_equation, read_model, read_twin
from liftrom.store.results import Row
from liftrom.yardsticks import yardstick

_TIMED_AGAIN_BELOW = 0.02
"""Seconds. One interruption would distort a run so short, so the best of three counts."""
_HELD_ENTRIES, _ROUND_OFF = 2**22, 1e-10
_TRIAL_WORK = 5e8
"""The most multiplications for a trial on all sites. Beyond that, the twin's sites stand in for them."""


def _read_projections(catalog: Catalog, items: Mapping[str, str]) -> dict[str, Projection]:
    return {
        field: Projection(
            *(finished_array(catalog, item, field + part)[...] for part in ("", "-missed", "-sizes"))
        )
        for field, item in items.items()
    }


def projection_errors(
    catalog: Catalog, batches: list[tuple[list[int], dict[str, str]]], worst: bool
) -> Array:
    """For each rank from 0, the training runs' projection error, which no model of that rank can beat.

    Each batch has the numbers of some training runs, and the item with each field's projection. The error is
    the mean over the runs, or the `worst`, for the worst of the judged fields.
    """
    judged = read_equation(catalog).judged
    found = {field: list[tuple[Array, float, float]]() for field in judged}
    for numbers, items in batches:
        read = _read_projections(catalog, {name: items[name] for names in judged.values() for name in names})
        for (index, number), (field, names) in product(enumerate(numbers), judged.items()):
            parts, times = [read[name][index] for name in names], slice(0, catalog.runs[number].train_count)
            squares = sum(
                np.append((p.coordinates[times] ** 2).mean(axis=0), p.missed[times].mean()) for p in parts
            )
            found[field].append((np.sqrt(np.cumsum(np.flip(squares))[::-1]), *sizes(parts, "train", times)))
    errors = []
    for runs in found.values():
        largest = max(motion for *_, motion in runs)
        shares = [tails / (yardstick(whole, motion, largest) or 1) for tails, whole, motion in runs]
        errors.append((np.max if worst else np.mean)(shares, axis=0))
    return np.asarray(np.max([own[: min(map(len, errors))] for own in errors], axis=0))


def _timed_alone(stepper: ReducedStepper, points: int) -> Iterator[Trajectories]:
    for index in range(points):
        tries = [stepper.run(slice(index, index + 1))]
        while len(tries) < 3 and tries[0].seconds < _TIMED_AGAIN_BELOW:
            tries.append(stepper.run(slice(index, index + 1)))
        yield min(tries, key=lambda trajectories: trajectories.seconds)


@dataclass(frozen=True)
class _Trials:
    """Other ways to step a batch's runs, by which the diagnosis tells what limits a model."""

    rom: RomEntry
    equation: Equation
    runs: list[RunEntry]
    starts: Mapping[str, Array]
    projections: Mapping[str, Projection]
    timeline: Timeline

    def _times(self, row: Row) -> slice:
        return dict(regimes(self.runs[0].train_count, self.timeline.count))[row["regime"]]

    @np.errstate(all="ignore")
    def error(self, row: Row, states: Mapping[str, Array], place: int) -> float | None:
        """The distance from a row's full run to the trajectory at this place among the `states`."""
        names = self.equation.measured[row["field"]]
        parts = [self.projections[name][row["point"]] for name in names]
        return finite(distance(parts, [states[name][place] for name in names], self._times(row)))

    def _run(self, model: ReducedModel, index: int, timeline: Timeline) -> Mapping[str, Array]:
        starts = {name: values[index : index + 1] for name, values in self.starts.items()}
        operators = Operators(model, [self.runs[index].point])
        return METHODS[self.rom.method].stepper(operators, self.rom.integrator, starts, timeline).run().states

    def _with_more_sites(self, model: ReducedModel, twin: ReducedModel | None) -> ReducedModel | None:
        """The model on all sites or, where those would cost too much, on its twin's."""
        if not model.choices or self.rom.windows:
            return None
        size = model.space.size * model.rank * sum(len(part.readings) ** 2 for part in model.system.forces)
        if size < _HELD_ENTRIES and size * self.timeline.count * self.timeline.save_every < _TRIAL_WORK:
            return replace(model, choices=None, samples={"swing": model.samples.get("swing", np.zeros(()))})
        if not twin or self.rom.method != UNIVERSAL:
            return None
        terms = as_samples([truncated(term, twin.rank, model.rank) for term in twin.expansions])
        return replace(model, choices=twin.choices, samples={**twin.samples, **terms})

    @np.errstate(all="ignore")
    def add_to_worst(
        self, rows: list[Row], model: ReducedModel, twin: ReducedModel | None, own: Trajectories
    ) -> None:
        """Where the basis would allow far better, try all sites and then half the step."""
        rows = [row for row in rows if row["field"] in self.equation.judged]
        largest = {
            field: max(r["sizes"][1] for r in rows if r["field"] == field) for field in self.equation.judged
        }

        def share(row: Row, of: str = "model") -> float:
            length = row["distances"].get(of)
            return (
                math.inf
                if length is None
                else length / (yardstick(row["sizes"][0], row["sizes"][1], largest[row["field"]]) or 1)
            )

        for regime in {row["regime"] for row in rows}:
            row, timeline = max((row for row in rows if row["regime"] == regime), key=share), self.timeline
            if share(row) <= max(1.5 * share(row, "projection"), _ROUND_OFF):
                continue
            if richer := self._with_more_sites(model, twin):
                row["distances"]["all sites"] = self.error(row, self._run(richer, row["point"], timeline), 0)
            nonlinear = model.system.scalar_lifted or model.system.lifted_energy is not None
            if nonlinear and min(share(row, "twin"), share(row, "all sites")) > share(row) / 2:
                half = replace(timeline, step=timeline.step / 2, save_every=2 * timeline.save_every)
                finer, times = self._run(model, row["point"], half), self._times(row)
                moved = (
                    finer[n][0, times] - own.states[n][row["point"], times]
                    for n in self.equation.judged[row["field"]]
                )
                row["distances"]["half step"] = (
                    finite(math.sqrt(sum((m**2).sum(axis=1).mean() for m in moved))) or 0.0
                )


def evaluate_rom(
    catalog: Catalog,
    rom: RomEntry,
    runs: list[RunEntry],
    projections: Mapping[str, str],
    item: Item,
    label: str,
) -> None:
    """Write a model's results. `projections` names, for each field, the item with these runs in its basis."""
    began = time.thread_time()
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
    trials = _Trials(rom, equation, runs, starts, projected, timeline)
    for row in rows if twin else ():
        row["distances"]["twin"] = trials.error(row, finer.states, row["point"])
    trials.add_to_worst(rows, model, twin, together)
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
    item.finish(rows=rows, seconds=time.thread_time() - began)
