"""From a study to the library's objects, with the checks that need its files, its lifting or its grid."""

import math
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from liftrom.arrays import Point, Sliceable, describe_point
from liftrom.equations.former import System
from liftrom.equations.kgz import Kgz
from liftrom.equations.start import Equation, Start
from liftrom.equations.wave import Wave
from liftrom.errors import InputError
from liftrom.readers.fields import read_field, read_positions
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from liftrom.reduction.methods import NOT_QUADRATIC, integrators_of, system_of
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import checked_mesh
from liftrom.spaces.space import Space
from liftrom.study.consistency import check_ranks
from liftrom.study.imported import ImportedRun, open_run, read_nodal_field
from liftrom.study.messages import warn
from liftrom.study.schema import Study, WaveModel
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

SEARCHED_RANKS, MAX_NODES = 40, 10**10


@dataclass(frozen=True)
class RunSpec:
    point: dict[str, float]
    timeline: Timeline
    train_count: int
    imported: ImportedRun | None = None


@dataclass(frozen=True)
class Variant:
    """A kind of ROM, at any rank."""

    method: str
    integrator: str
    deim_factor: int | None = None

    def __str__(self) -> str:
        return f"{self.method}, " + (f"m={self.deim_factor}r" if self.deim_factor else self.integrator)


@dataclass(frozen=True)
class Problem:
    study: Study
    equation: Equation
    space: Space
    start: Start | None
    runs: list[RunSpec]
    systems: dict[str, System]
    lifting: str | None
    variants: list[Variant]
    largest_rank: int

    @property
    def train_count(self) -> int:
        return sum(run.train_count for run in self.runs)


def _space(study: Study) -> Space:
    if grid := study.grid:
        if (size := math.prod(grid.points)) > MAX_NODES:
            raise study.error(
                "grid", "points", f"that is {size:.3g} nodes, and the limit is {MAX_NODES:.0e}."
            )
        axes = zip(grid.domain, grid.points, grid.boundary, strict=True)
        return Grid(tuple(Axis(*bounds, points, boundary) for bounds, points, boundary in axes))
    files = study.matrices
    assert files
    stiffness = read_matrix(files.stiffness)
    return checked_mesh(
        stiffness,
        read_matrix(files.mass) if files.mass else None,
        read_field(files.weights, [stiffness.shape[:1]]) if files.weights else None,
        read_positions(files.coordinates, stiffness.shape[0]) if files.coordinates else None,
        describe=lambda key: f"the {key} in {getattr(files, key)}",
    )


def _start(study: Study, equation: Equation, space: Space) -> Start | None:
    if isinstance(study.model, WaveModel) and study.model.q0 is None:
        return None
    fields: dict[str, Expr | Sliceable] = {}
    known = {*study.parameter_names, *space.coordinates(slice(1))}
    for name, kind in equation.starts.items():
        if isinstance(field := getattr(study.model, name), Source):
            fields[name] = read_nodal_field(field, space, kind is complex)
        elif field is not None:
            if unknown := sorted(names_in(field) - known):
                raise study.error("model", name, f"the coordinates have no column for {unknown[0]}.")
            fields[name] = field
    return Start(type(equation), fields)


def _runs(study: Study, space: Space) -> list[RunSpec]:
    time = study.time
    if not study.snapshots:
        timeline = Timeline(time.step or 0.0, time.saved_count, time.save_every)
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


def _largest_rank(study: Study, space: Space, snapshots: int) -> int:
    check_ranks(study, space.size, snapshots)
    return max(
        study.reduce.ranks, default=study.reduce.max_rank or min(SEARCHED_RANKS, snapshots, space.size)
    )


def make_problem(study: Study) -> Problem:
    model, space = study.model, _space(study)
    equation = Wave(model.potential, model.wave_speed) if isinstance(model, WaveModel) else Kgz()
    runs = _runs(study, space)
    systems = dict[str, System]()
    liftings = {}
    variants = list[Variant]()
    for method in study.reduce.methods:
        try:
            systems[method], liftings[method] = system_of(method, equation, [run.point for run in runs])
        except InputError as error:
            raise study.error("model", "potential", str(error)) from None
        integrators = integrators_of(method, systems[method], study.reduce.integrators)
        if systems[method].sampled and "kahan" in study.reduce.integrators:
            if not integrators:
                raise study.error("reduce", "integrators", f"{NOT_QUADRATIC} Use conserving or midpoint.")
            warn(study.origin, "reduce", "integrators", f"{NOT_QUADRATIC} It is left out.")
        if method == "spdeim" and not systems[method].nodal_rates:
            warn(
                study.origin,
                "reduce",
                "methods",
                "the equation is linear, so spdeim is psd with nothing to sample.",
            )
        factors = study.reduce.deim_factors if method == "spdeim" else [None]
        variants += [Variant(method, integrator, factor) for integrator in integrators for factor in factors]
    rank = _largest_rank(study, space, sum(run.train_count for run in runs))
    lifting = liftings.get("lifted") or liftings.get("standard-lifted")
    return Problem(
        study, equation, space, _start(study, equation, space), runs, systems, lifting, variants, rank
    )


def _check_start(problem: Problem, start: Start, point: Point) -> None:
    try:
        state = start.state(problem.space, point)
    except InputError as error:
        key, cause = str(error).split(": ", 1)
        raise problem.study.error("model", key, cause) from None
    if isinstance(problem.equation, Wave):
        values = evaluate(problem.equation.potential, {**point, "q": state[0]})
        if (bad := ~np.isfinite(values) | (np.imag(values) != 0)).any():
            where = describe_point({"q": state[0][bad.argmax()], **point})
            raise problem.study.error(
                "model", "potential", f"it is not finite and real at the start: {where}."
            )


def check_runs(problem: Problem, runs: list[RunSpec]) -> None:
    """Look at every value that these runs will start from or import."""
    seen = set()
    for run in runs:
        if run.imported:
            for _ in run.imported.chunks(max(1, 2**22 // problem.space.size)):
                pass
        elif start := problem.start:
            key = tuple(value for name, value in run.point.items() if name in start.symbols)
            if key not in seen:
                seen.add(key)
                _check_start(problem, start, run.point)
