"""A study, resolved once into the library's objects. Nothing below this sees the study again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from liftrom.arrays import Array, Point, describe_point
from liftrom.equations.outputs import Output
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.reduction.learning import REACH
from liftrom.reduction.methods import UNIVERSAL
from liftrom.solvers.full_order import SCHEMES, check_scheme
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import ALL, Space
from liftrom.study.coefficients import check_coefficients
from liftrom.study.consistency import check_ranks
from liftrom.study.imported import open_run
from liftrom.study.messages import warn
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
    """With ranges, the first is at their centre, and the rest are the user's test points."""
    reduction: Reduction | None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    max_runs: int = RUNS_FOR_RANGES
    outputs: tuple[Output, ...] = ()
    keeps_snapshots: bool = True
    measures_step: bool = False
    name: str = ""
    origin: str = ""
    """What messages call it."""
    document: dict[str, Any] = field(default_factory=dict)
    """The study as it was written, which the store keeps for its readers."""


def _runs(study: Study, space: Space) -> list[RunSpec]:
    time = study.time
    if not study.snapshots:
        timeline = Timeline(
            time.step or 0.0, time.saved_count, time.save_every, scheme=time.scheme or "midpoint"
        )
        training = [RunSpec(dict(point), timeline, time.train_count) for point in study.train_points]
        return training + [RunSpec(dict(point), timeline, 0) for point in study.test_points]
    runs = []
    for number, table in enumerate(study.snapshots, 1):
        run = open_run(study, table, f"snapshots #{number}", space)
        count = min(run.timeline.count, run.timeline.count_until(time.train_until or run.timeline.times[-1]))
        if table.regime == "train" and count == 0:
            raise study.error("time", "train_until", f"it is before the first snapshot of {table.q}.")
        if table.p is None:
            message = f"{table.q} comes without velocities, so they are derived by finite differences."
            warn(study.origin, f"snapshots #{number}", "p", message)
        point = {name: table.parameters[name] for name in study.parameter_names}
        runs.append(RunSpec(point, run.timeline, count if table.regime == "train" else 0, run))
    return runs


def _reduction(study: Study, equation: Equation, space: Space, runs: list[RunSpec]) -> Reduction | None:
    if (table := study.reduce) is None:
        return None
    snapshots = sum(run.train_count for run in runs)
    check_ranks(study, space.size, np.inf if study.ranges else snapshots)
    usual = min(RANKS_FOR_RANGES if study.ranges else min(SEARCHED_RANKS, snapshots), space.size)
    if study.ranges:
        table = table.model_copy(
            update={"methods": table.methods or (UNIVERSAL,), "basis": table.basis or "balanced"}
        )
        if not table.estimate:
            raise study.error(
                "reduce", "estimate", "[parameters.range] chooses its runs by it. Remove this key."
            )
    if study.learns:
        table = table.model_copy(update={"learn": True})
        if (fewest := min(run.train_count for run in runs if run.train_count)) <= 2 * REACH + 1:
            cause = f"a training run has {fewest} snapshots, and learning needs {2 * REACH + 2} or more."
            raise study.error("reduce", "learn", f"{cause} Save more times.")
    schemes = [study.time.scheme or "midpoint"]
    if study.snapshots and not study.time.scheme and equation.second_order:
        schemes = list(SCHEMES)
    if schemes == ["leapfrog"] and study.snapshots and not equation.second_order:
        raise study.error("time", "scheme", "leapfrog steps only second-order equations. Use midpoint.")
    try:
        rank = max(table.ranks, default=table.max_rank or usual)
        return plan_reduction(equation, space, study.known_points, table, rank, schemes)
    except CannotReduce as error:
        raise study.error("reduce", error.key, error.message) from None


def make_problem(study: Study) -> Problem:
    space = space_of(study)
    equation, runs = equation_of(study, space), _runs(study, space)
    check_coefficients(study, equation, space, study.known_points)
    fields = starts_of(study, equation, space)
    return Problem(
        equation,
        space,
        None if fields is None else Start(equation, fields),
        runs,
        _reduction(study, equation, space, runs),
        study.ranges,
        (study.reduce and study.reduce.max_runs) or RUNS_FOR_RANGES,
        outputs_of(study, equation, space),
        study.time.keep == "snapshots",
        study.time.step_error,
        study.name,
        study.origin,
        study.document,
    )


def _checked_start(study: Study, problem: Problem, start: Start, point: Point) -> Array:
    equation, space = problem.equation, problem.space
    try:
        state = start.state(space, point)
    except InputError as error:
        key, cause = str(error).split(": ", 1)
        setting = starts(study)[key]
        raise study.error(setting.table, setting.key, cause) from None
    fields = {n: f for n, f in zip(equation.fields, state, strict=True) if n in names_in(equation.potential)}
    if not equation.slopes:
        values = np.broadcast_to(
            evaluate(equation.potential, {**point, **space.coordinates(ALL), **fields}), space.size
        )
        if (bad := ~np.isfinite(values) | (np.imag(values) != 0)).any():
            where = describe_point({**{name: f[bad.argmax()] for name, f in fields.items()}, **point})
            raise study.error("model", "potential", f"it is not finite and real at the start: {where}.")
    return state


def check_runs(study: Study, problem: Problem, runs: Sequence[RunSpec]) -> None:
    """Look at every value that these runs will start from or import, and at their scheme's step."""
    for run in (run for run in runs if run.imported):
        for _ in run.imported.chunks(max(1, 2**22 // problem.space.size)) if run.imported else ():
            pass
    if not (start := problem.start) or not (solved := [run for run in runs if not run.imported]):
        return
    last, state = None, np.empty(0)
    for point in study.known_points if study.ranges else [run.point for run in solved]:
        if (key := [value for name, value in point.items() if name in start.symbols]) != last:
            last, state = key, _checked_start(study, problem, start, point)
        try:
            check_scheme(problem.equation, problem.space, point, solved[0].timeline, state)
        except InputError as error:
            raise study.error("time", *str(error).split(": ", 1)) from None
