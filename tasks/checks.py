"""The full model's own errors: of its step, of its grid, and of a start against its ends.

A first item looks at the stored runs, and finds those that the step and the grid serve worst. The error of
each is then measured there, with at most two more runs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, for_point, spans
from liftrom.diagnosis.coarser import Coarser
from liftrom.diagnosis.faults import Roughness, contradictions, is_lattice, pace
from liftrom.equations.orders import abrupt_place, obstacle
from liftrom.equations.statement import Equation
from liftrom.prediction.checking import Comparison
from liftrom.prediction.estimate import some_times
from liftrom.reduction.measures import finite
from liftrom.solvers.full_order import SCHEMES, StepFailed, solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.items import Item, digest
from liftrom.store.restore import read_equation, read_run, read_space, read_start
from liftrom.study.problem import Problem
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.sweep import solved_chunks
from liftrom.yardsticks import NEARLY_AT_REST

_ASYMPTOTIC_BELOW = 0.02
"""An error this small falls by the scheme's order when the step is halved. A larger one need not."""
_GROWTHS, _SMALL_DIFFERENCE = (4, 4 / 3), 0.3
"""A coarser grid is to have so many times the error. The second is tried if the first differs by too much."""
_TIMES, _MOST_RUNS, _MOST_ENTRIES = 6, 24, 2**28


def _chunks(catalog: Catalog, run: RunEntry, chunk: int) -> Iterator[Array]:
    """A run's snapshots: from the store or, where it keeps none, from one more run."""
    if not catalog.keeps_snapshots:
        return solved_chunks(catalog, run, chunk)
    fields = read_run(catalog, run, run.timeline["count"]).fields.values()
    return (np.stack([field[some] for field in fields]) for some in spans(run.timeline["count"], chunk))


def _glimpse(catalog: Catalog, run: RunEntry, most: int) -> tuple[Array, float | None]:
    """A few states as (fields, times, nodes), and the time between them if they follow one another."""
    timeline = Timeline(**run.timeline)
    if not catalog.keeps_snapshots:
        first_steps = replace(timeline, count=4, save_every=1)
        return next(solved_chunks(catalog, replace(run, timeline=first_steps.to_json()), 4)), timeline.step
    fields, spread = (
        read_run(catalog, run, timeline.count).fields.values(),
        read_equation(catalog).second_order,
    )
    middle = timeline.count // 2
    when = some_times(0, timeline.count, most) if spread else np.arange(timeline.count)[middle : middle + 4]
    return np.stack([field[when.tolist()] for field in fields]), None if spread else timeline.spacing


def look_over(
    lattice: bool, catalog: Catalog, runs: list[RunEntry], chunk: int, item: Item, label: str
) -> None:
    """Find the `fastest` and the `roughest` run, the wavelengths, and any end at odds with a start.

    With `lattice`, the user takes the grid as it is.
    """
    item.begin(label)
    equation, space, paces, lengths, ends = (
        read_equation(catalog),
        read_space(catalog),
        [],
        list[Any](),
        list[Any](),
    )
    for run in runs:
        start, nodes = read_start(catalog).state(space, run.point), np.inf
        try:
            states, spacing = _glimpse(catalog, run, min(_TIMES, max(chunk, 2)))
        except StepFailed:
            states, spacing = start[:, None], None
        if isinstance(space, Grid):
            found = contradictions(equation, space, start, run.point, Timeline(**run.timeline).times[-1])
            ends += [end | {"point": run.point} for end in found]
            roughness = Roughness(equation, space)
            for state in (start, *states.swapaxes(0, 1)):
                roughness.add(state)
            lengths += (own := [length | {"point": run.point} for length in roughness.found()])
            nodes = min((length["nodes"] for length in own), default=np.inf)
        paces.append((*pace(equation, space, states, spacing), nodes))
    frequency, motion, nodes = np.transpose(paces)
    frequency = frequency * (motion >= NEARLY_AT_REST * motion.max())
    # A wave falls behind by the square of the radians in a step, or between nodes, in each of its periods.
    item.finish(
        wavelengths=sorted(lengths, key=lambda length: length["nodes"])[:3],
        contradictions=ends[:: len(ends) // 12 + 1],
        lattice=lattice or (isinstance(space, Grid) and is_lattice(equation, space)),
        fastest=int(frequency.argmax()),
        roughest=int((frequency / nodes**2).argmax()),
    )


def _step_errors(catalog: Catalog, run: RunEntry, chunk: int, factor: int) -> tuple[float, float]:
    """The error at the worst time, and over the whole run, from a run at a step `factor` times smaller."""
    equation, timeline = read_equation(catalog), Timeline(**run.timeline)
    finer = replace(timeline, step=timeline.step / factor, save_every=timeline.save_every * factor)
    comparison, truer = Comparison(equation, read_space(catalog)), replace(run, timeline=finer.to_json())
    for coarse, fine in zip(_chunks(catalog, run, chunk), solved_chunks(catalog, truer, chunk), strict=True):
        for name, index in comparison.fields.items():
            comparison.add(name, coarse[index], fine[index])
    # Richardson: the finer run has a share of the error too.
    kept = 1 - factor ** -SCHEMES[timeline.scheme].order
    worst, whole = comparison.errors()
    return worst / kept, whole / kept


def check_step(catalog: Catalog, run: RunEntry, chunk: int, item: Item, label: str) -> None:
    item.begin(label)
    facts: dict[str, Any] = {"point": run.point, "timeline": run.timeline}
    try:
        for factor in (2, 4) if catalog.keeps_snapshots else (4,):
            worst, whole = _step_errors(catalog, run, chunk, factor)
            facts |= {"step_error": finite(worst), "motion_error": finite(whole)}
            if not worst > _ASYMPTOTIC_BELOW:
                break
    except StepFailed:
        facts |= {"step_error": None, "motion_error": None, "failed": True}
    item.finish(**facts)


def _higher_order(equation: Equation, grid: Grid, point: Point) -> int | None:
    """The highest order that would serve this equation better than the grid's own, if any would."""
    if equation.slopes or obstacle(equation, grid):
        return None
    smooth = (
        n for n in (8, 4) if n > grid.order and not abrupt_place(equation, replace(grid, order=n), point)
    )
    return next(smooth, None)


def check_grid(catalog: Catalog, run: RunEntry, chunk: int, item: Item, label: str) -> None:
    """A coarser grid costs less than the study's own, and is stable at the same step."""
    item.begin(label)
    equation, grid, timeline = read_equation(catalog), read_space(catalog), Timeline(**run.timeline)
    assert isinstance(grid, Grid)
    facts: dict[str, Any] = {"point": run.point, "points": list(grid.shape), "error": None}
    facts["higher_order"] = _higher_order(equation, grid, run.point)
    roughness = Roughness(equation, grid)
    for growth in _GROWTHS if catalog.keeps_snapshots else (2,):
        if not (coarser := Coarser(equation, grid, growth ** (1 / grid.order))).differs:
            continue
        start = coarser.start(read_start(catalog)).state(coarser.grid, run.point)
        try:
            theirs = solve_in_chunks(equation, coarser.grid, run.point, timeline, start, chunk)
            for fine, coarse in zip(_chunks(catalog, run, chunk), theirs, strict=True):
                coarser.add(fine, coarse)
                roughness.add(fine[:, -1])
        except StepFailed:
            continue
        found = coarser.found()
        if found["difference"] <= _SMALL_DIFFERENCE or facts["error"] is None:
            facts |= found | {"at_least": found["difference"] > _SMALL_DIFFERENCE}
        if not facts["at_least"]:
            break
    item.finish(grid=facts, wavelengths=[own | {"point": run.point} for own in roughness.found()])


def _telling(runs: Sequence[RunEntry], most: int) -> list[RunEntry]:
    """At most about so many runs, with each parameter's extremes, whatever the order they are listed in."""
    ordered = sorted(runs, key=lambda run: sorted(run.point.items()))
    chosen = {0, len(ordered) - 1, *some_times(0, len(ordered), most).tolist()}
    for name in runs[0].point:
        values = np.array([run.point[name] for run in ordered])
        chosen.update(
            np.concatenate(
                [np.flatnonzero(values == end)[[0, -1]] for end in (min(values), max(values))]
            ).tolist()
        )
    return [ordered[number] for number in sorted(chosen)]


def _released_checks(
    catalog: Catalog, problem: Problem, runs: list[RunEntry], inputs: list[str]
) -> list[Item]:
    """The finished checks of a store of format 2, which were made at other runs."""
    trained = [run.item for run in runs if run.train_count] or [run.item for run in runs]
    spread = [trained[number] for number in dict.fromkeys((0, len(trained) // 2, len(trained) - 1))]
    keys = [["check_grid", spread], ["check_step", [trained[0 if problem.ranges else -1]]]]
    items = (catalog.item(f"checks/{digest(key, inputs + key[1] * catalog.keeps_snapshots)}") for key in keys)  # type: ignore[operator]
    return [item for item in items if item.finished]


def add_checks(ledger: Ledger, problem: Problem, runs: list[RunEntry], inputs: list[str], chunk: int) -> None:
    """Plan the checks of these solved runs. A released store gets no new run unless its study asks."""
    catalog, light, space = ledger.catalog, ledger.light, problem.space
    earlier = _released_checks(catalog, problem, runs, inputs)
    released = bool(earlier) or catalog.item(runs[0].item).of_format_1
    step, grid = (
        not released if flag is None else flag for flag in (problem.measures_step, problem.measures_grid)
    )
    for item in earlier if problem.measures_step is None else ():
        if "step_error" in item.facts:
            ledger.add_named(item.name, item.attributes["label"], (), None)

    def add(key: Any, label: str, chosen: list[RunEntry], work: Any) -> str:
        names = [run.item for run in chosen]
        return ledger.add("checks", [key, names], label, inputs + names * catalog.keeps_snapshots, work)

    if not (step or isinstance(space, Grid)) or (released and not (step or grid or catalog.keeps_snapshots)):
        return
    most = int(np.clip(_MOST_ENTRIES / (space.size * runs[0].timeline["count"]), 3, _MOST_RUNS))
    runs, lattice = _telling(runs, most), problem.measures_grid is False
    work = partial(look_over, lattice, light, runs, chunk)
    if not ledger.has_finished(
        [first := add(["runs", lattice], "the runs, the grid and the ends", runs, work)]
    ):
        return
    facts = catalog.item(first).facts
    for name, wanted, check, run in (
        ("step", step, check_step, runs[facts["fastest"]]),
        (
            "grid",
            grid and isinstance(space, Grid) and not facts["lattice"],
            check_grid,
            runs[facts["roughest"]],
        ),
    ):
        if wanted:
            add(name, f"error of the {name}{for_point(run.point)}", [run], partial(check, light, run, chunk))
