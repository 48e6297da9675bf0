"""All the reasons to doubt that some runs come from a study's equation and start, in their order."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.imports.energy_check import energy_doubt
from liftrom.imports.placement import are_uneven
from liftrom.imports.residual_check import check_solves
from liftrom.imports.runs import ImportedRun
from liftrom.imports.snapshot_checks import check_fixed, check_written, start_distances, velocity_doubt
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space

_MOST_RUNS, _MOST_ENERGIES = 50, 4
"""How many runs are checked, and how many of those for their energy, which takes more snapshots."""
_MOST_NODES = 2**20
"""The checks against the equation hold the whole model's matrices."""


def _spread(runs: Sequence[ImportedRun], most: int) -> list[ImportedRun]:
    return [
        runs[n] for n in np.unique(np.linspace(0, len(runs) - 1, min(most, len(runs))).round().astype(int))
    ]


def equation_doubt(
    runs: Sequence[ImportedRun], equation: Equation, space: Space, learns: bool, has_mass: bool
) -> str | None:
    """The first reason to doubt that the runs solve the equation. A run that surely does not is refused."""
    for run in runs:
        check_written(run)
        if isinstance(space, Mesh) and len(space.fixed):
            check_fixed(run, space.fixed)
    runs = _spread(runs, _MOST_RUNS) if space.size <= _MOST_NODES else []
    energies = {id(run) for run in _spread(runs, _MOST_ENERGIES)}
    is_graded = learns and isinstance(space, Mesh) and bool(space.axis_names) and are_uneven(space.positions)
    for run in (run for run in runs if run.timeline.count >= 3):
        velocities, residual = velocity_doubt(run), None if learns else check_solves(equation, space, run)
        if residual and residual.has_cause:
            return f"{run.table}: {residual.words}"
        if velocities:
            return f"{run.table}: {velocities}"
        lacks_mass = not has_mass and (is_graded or run.files[0].uneven_nodes)
        energy = energy_doubt(equation, space, run, lacks_mass) if residual or id(run) in energies else None
        if doubts := [energy] if energy and energy.has_cause else list(filter(None, [residual, energy])):
            return f"{run.table}: {' '.join(doubt.words for doubt in doubts)}"
    return None


def _start_words(run: ImportedRun, name: str, distance: float, is_zero: bool) -> str:
    cause = f"it is {distance:.0%} off the first snapshot of {run.source}"
    if is_zero and name in run.equation.velocities.values():
        cause = f"it is 0, but {run.source} starts with a velocity"
    if time := run.timeline.start:
        return (
            f"{cause}, at t = {time:.10g}. Predictions begin at that time too, so they will not follow "
            f"the runs. Save the runs from their start, or give the state at t = {time:.10g}, or remove the "
            "start from [model] to use the runs' own."
        )
    return (
        f"{cause}. Predictions begin with it, so they will not follow the runs. Correct it, or remove the "
        "start from [model] to use the runs' own. Check too that the first snapshot is that of t = 0."
    )


def start_doubts(
    runs: Sequence[ImportedRun], start: Start, space: Space, places: Mapping[str, str]
) -> Iterator[str]:
    """Where the stated start is that of no run at a point. `places` says where q0 and others are stated."""
    by_point, worst = defaultdict(list), dict[str, tuple[float, str]]()
    for run in _spread(runs, _MOST_RUNS):
        try:
            state = start.state(space, run.point)
        except InputError as error:
            name, _, cause = str(error).partition(": ")
            yield f"{places[name]}: {cause}"
            return
        found = [(*each, run) for each in start_distances(run, state)]
        by_point[tuple(run.point.values())].append(found)
    for rivals in by_point.values():
        for name, distance, is_zero, run in min(rivals, key=lambda found: sum(each[1] for each in found)):
            words = f"{places[f'{name}0']}: {_start_words(run, name, distance, is_zero)}"
            worst[name] = max(worst.get(name, (0.0, "")), (distance, words))
    # A wrong position makes its velocity a second word on the same fault.
    moved = {start.equation.velocities.get(name) for name in worst}
    yield from (words for name, (_, words) in worst.items() if name not in moved)
