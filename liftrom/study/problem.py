"""A study, resolved once into the library's objects. Nothing below this sees the study again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from liftrom.arrays import Array, Point, describe_point
from liftrom.equations.fixed_values import FixedValues, hold
from liftrom.equations.outputs import Output
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.imports.runs import ImportedRun, check_values
from liftrom.reduction.learning import REACH
from liftrom.reduction.methods import UNIVERSAL
from liftrom.solvers.full_order import SCHEMES, check_scheme
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, Space, most_modes
from liftrom.study.coefficients import check_coefficients
from liftrom.study.consistency import check_ranks
from liftrom.study.imported import doubts_about, open_run
from liftrom.study.reduction import CannotReduce, Reduction, plan_reduction
from liftrom.study.resolution import equation_of, outputs_of, space_of, starts_of
from liftrom.study.schema import Study
from liftrom.study.settings import starts
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

SEARCHED_RANKS, RANKS_FOR_RANGES, RUNS_FOR_RANGES = 40, 100, 30


class Imported(Protocol):
    """A run that liftrom does not solve."""

    @property
    def key(self) -> Any:
        """JSON that changes whenever the snapshots do."""

    def chunks(self, chunk: int, done: int = 0) -> Iterator[Array]:
        """(fields, times, nodes), like the full model's."""


@dataclass(frozen=True)
class RunSpec:
    point: dict[str, float]
    timeline: Timeline
    train_count: int
    imported: Imported | None = None


@dataclass(frozen=True)
class Problem:
    equation: Equation
    space: Space
    start: Start | None
    runs: list[RunSpec]
    """With ranges, the first run is at their centre, and the rest are the user's test points."""
    reduction: Reduction | None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    max_runs: int = RUNS_FOR_RANGES
    outputs: tuple[Output, ...] = ()
    keeps_snapshots: bool = True
    measures_step: bool | None = False
    """Whether to measure the step's error. None means yes, unless that adds runs to a released store."""
    name: str = ""
    origin: str = ""
    """What messages call it."""
    document: dict[str, Any] = field(default_factory=dict)
    """The study as it was written, which the store keeps for its readers."""
    doubts: tuple[str, ...] = ()
    """Why the imported runs seem not to come from this equation and this start, for the verdict."""
    measures_grid: bool | None = False
    """Whether to measure the error of the grid. None means what it does for the step."""


def _imported(runs: Sequence[RunSpec]) -> list[ImportedRun]:
    return [run.imported for run in runs if isinstance(run.imported, ImportedRun)]


def _runs(study: Study, equation: Equation, space: Space) -> list[RunSpec]:
    time = study.time
    if not study.snapshots:
        timeline = Timeline(
            time.step or 0.0, time.saved_count, time.save_every, scheme=time.scheme or "midpoint"
        )
        training = [RunSpec(dict(point), timeline, time.train_count) for point in study.train_points]
        return training + [RunSpec(dict(point), timeline, 0) for point in study.test_points]
    runs = []
    for number, table in enumerate(study.snapshots, 1):
        run = open_run(study, table, f"snapshots #{number}", equation, space)
        count = min(run.timeline.count, run.timeline.count_until(time.train_until or run.timeline.times[-1]))
        if table.regime == "train" and count == 0:
            raise study.error("time", "train_until", f"it is before the first snapshot of {run.source}.")
        runs.append(RunSpec(dict(run.point), run.timeline, count if table.regime == "train" else 0, run))
    return runs


def _reduction(
    study: Study, equation: Equation, space: Space, runs: list[RunSpec], offset: bool
) -> Reduction | None:
    if (table := study.reduce) is None:
        return None
    snapshots = sum(run.train_count for run in runs)
    check_ranks(study, most_modes(space), np.inf if study.ranges else snapshots)
    usual = min(RANKS_FOR_RANGES if study.ranges else min(SEARCHED_RANKS, snapshots), most_modes(space))
    if study.ranges:
        table = table.model_copy(
            update={"methods": table.methods or (UNIVERSAL,), "basis": table.basis or "balanced"}
        )
        if not table.estimate:
            raise study.error(
                "reduce", "estimate", "[parameters.range] chooses its runs by it. Remove this key."
            )
    if (table.windows or 1) > max(
        1, most := (min(run.train_count for run in runs if run.train_count) - 1) // 2
    ):
        cause = f"{table.windows} windows need two saved intervals each, and a training run allows {most}."
        raise study.error("reduce", "windows", f"{cause} Use fewer, or lower [time] save_every.")
    if offset and not table.basis:
        table = table.model_copy(update={"basis": "balanced"})
    if study.learns:
        table = table.model_copy(update={"learn": True})
        if (fewest := min(run.train_count for run in runs if run.train_count)) <= 2 * REACH + 1:
            cause = f"a training run has {fewest} snapshots, and learning needs {2 * REACH + 2} or more."
            raise study.error("reduce", "learn", f"{cause} Save more times.")
    schemes: list[str] = [study.time.scheme or "midpoint"]
    if study.snapshots and not study.time.scheme and equation.second_order:
        schemes = list(SCHEMES)
    if schemes == ["leapfrog"] and study.snapshots and not equation.second_order:
        raise study.error("time", "scheme", "leapfrog steps only second-order equations. Use midpoint.")
    try:
        rank = max(table.ranks, default=table.max_rank or usual)
        return plan_reduction(equation, space, study.known_points, table, rank, schemes)
    except CannotReduce as error:
        raise study.error("reduce", error.key, error.message) from None


def _with_fixed_values(
    study: Study, equation: Equation, mesh: Mesh, start: Start | None, runs: list[RunSpec]
) -> FixedValues:
    firsts = [Start.of_state(equation, next(run.imported.chunks(1))[:, 0]) for run in runs if run.imported]
    points = [run.point for run in runs] if firsts else study.known_points
    if start:
        _checked_start(study, equation, mesh, start, points[0])
    try:
        held = hold(equation, mesh, start, points, firsts)
    except InputError as error:
        raise study.error("matrices", "fixed", str(error)) from None
    if mesh.site_sets and held.nonzero:
        cause = "with [matrices.sites] the fixed unknowns must stay at zero, but they do not start there."
        raise study.error(
            "matrices", "fixed", f"{cause} Use [mesh], or add their share to each reading in the potential."
        )
    return held


def make_problem(study: Study) -> Problem:
    space = space_of(study)
    equation = equation_of(study, space)
    runs = _runs(study, equation, space)
    check_coefficients(study, equation, space, study.known_points)
    fields = starts_of(study, equation, space)
    start, offset = None if fields is None else Start(equation, fields), False
    if isinstance(space, Mesh) and len(space.fixed) and not space.assembled:
        equation, space, start, offset = _with_fixed_values(study, equation, space, start, runs)
    return Problem(
        equation,
        space,
        start,
        runs,
        _reduction(study, equation, space, runs, offset),
        study.ranges,
        (study.reduce and study.reduce.max_runs) or RUNS_FOR_RANGES,
        outputs_of(study, equation, space),
        study.time.keep == "snapshots",
        study.time.step_error if "step_error" in study.time.model_fields_set else None,
        study.name,
        study.origin,
        study.document,
        doubts_about(_imported(runs), study, equation, space, start),
        bool(grid := study.grid)
        and (grid.grid_error if grid and "grid_error" in grid.model_fields_set else None),
    )


def _checked_start(study: Study, equation: Equation, space: Space, start: Start, point: Point) -> Array:
    try:
        state = start.state(space, point)
    except InputError as error:
        key, cause = str(error).split(": ", 1)
        setting = starts(study)[key]
        raise study.error(setting.table, setting.key, cause) from None
    fields = {n: f for n, f in zip(equation.fields, state, strict=True) if n in names_in(equation.potential)}
    if not equation.slopes:
        values = np.broadcast_to(
            evaluate(equation.potential, {**point, "t": 0.0, **space.coordinates(ALL), **fields}), space.size
        )
        if (bad := ~np.isfinite(values) | (np.imag(values) != 0)).any():
            where = describe_point({**{name: f[bad.argmax()] for name, f in fields.items()}, **point})
            raise study.error("model", "potential", f"it is not finite and real at the start: {where}.")
    return state


def check_runs(study: Study, problem: Problem, runs: Sequence[RunSpec]) -> None:
    """Look at every value that these runs will start from or import, and at their scheme's step."""
    for run in _imported(runs):
        check_values(run, problem.space)
    if not (start := problem.start) or not (solved := [run for run in runs if not run.imported]):
        return
    last = None
    state: Array = np.empty(0)
    for point in study.known_points if study.ranges else [run.point for run in solved]:
        if (key := [value for name, value in point.items() if name in start.symbols]) != last:
            last, state = key, _checked_start(study, problem.equation, problem.space, start, point)
        try:
            check_scheme(problem.equation, problem.space, point, solved[0].timeline, state)
        except InputError as error:
            raise study.error("time", *str(error).split(": ", 1)) from None
