"""The method on plain arrays, with a store in memory and no Prefect or Dask."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Point, spans
from liftrom.diagnosis.cautions import rank_warning
from liftrom.diagnosis.experience import read_experienced
from liftrom.equations.fixed_values import hold
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.equations.system import STATE_BASIS
from liftrom.equations.waves import waves
from liftrom.errors import InputError, warn
from liftrom.imports.differences import time_derivative
from liftrom.imports.start_velocity import fitted_start
from liftrom.prediction.requests import checked_timeline
from liftrom.reduction.integrators import INTEGRATORS
from liftrom.reduction.methods import METHODS
from liftrom.rom import Rom
from liftrom.solvers.full_order import SCHEMES, check_scheme, solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.store.location import in_memory
from liftrom.study.matrices import assembled_mesh, fixed_nodes
from liftrom.study.problem import Problem, RunSpec
from liftrom.study.reduction import plan_reduction
from liftrom.study.schema import ReduceTable
from liftrom.symbolic.expressions import check_parameter_name, parse_expression
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out
from liftrom.tasks.plan import Plan


def _real(name: str, values: Any) -> Any:
    if np.iscomplexobj(values) or not np.isfinite(values.data if sparse.issparse(values) else values).all():
        raise InputError(f"{name} must be real and finite.")
    return values.astype(float, copy=False)


def _matrix(name: str, values: Any) -> sparse.csr_array:
    if len(shape := np.shape(values)) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} has shape {shape}, but must be a square matrix.")
    return _real(name, sparse.csr_array(values))


def _fields(name: str, values: Any, mesh: Mesh, dimensions: int) -> Array:
    if np.ndim(values) != dimensions or np.shape(values)[-1] != mesh.size:
        expected = f"({mesh.size},)" if dimensions == 1 else f"(times, {mesh.size})"
        raise InputError(f"{name} has shape {np.shape(values)}, but the stiffness makes that {expected}.")
    return _real(name, np.asarray(values))


def _model(potential: str, stiffness: Any, mass: Any, point: Point) -> tuple[Equation, Mesh]:
    for name in point:
        check_parameter_name(name)
    stiffness, mass = _matrix("stiffness", stiffness), None if mass is None else _matrix("mass", mass)
    mesh = assembled_mesh(stiffness, mass, fixed_nodes(stiffness, mass, None, "stiffness"))
    return waves(parse_expression(potential, ["q", *point])), mesh


def simulate(
    potential: str,
    stiffness: Any,
    q0: Any,
    p0: Any = None,
    *,
    step: float,
    end: float,
    mass: Any = None,
    parameters: Point | None = None,
    scheme: str = "midpoint",
) -> tuple[Array, Array]:
    """Solve M q'' = -K q - m∘g'(q) in full. Returns q and p, each (times, nodes)."""
    point = dict(parameters or {})
    equation, mesh = _model(potential, stiffness, mass, point)
    state = np.stack(
        [_fields("q0", q0, mesh, 1), np.zeros(mesh.size) if p0 is None else _fields("p0", p0, mesh, 1)]
    )
    if len(mesh.fixed):
        state[1, mesh.fixed] = 0
        equation, mesh, *_ = hold(equation, mesh, Start.of_state(equation, state), [point])
    timeline = checked_timeline(Timeline(1.0, 2, scheme=scheme), end, step, 1)
    check_scheme(equation, mesh, point, timeline, state)
    q, p = next(solve_in_chunks(equation, mesh, point, timeline, state, timeline.count))
    return q, p


@dataclass(frozen=True)
class _Arrays:
    key: int
    fields: tuple[Array, Array]

    def chunks(self, chunk: int, done: int = 0) -> Iterator[Array]:
        for times in spans(len(self.fields[0]), chunk)[-(-done // chunk) :]:
            yield np.stack([field[times] for field in self.fields])


def _derived(q: Array, spacing: float) -> Array:
    """The velocities of snapshots that come without them."""
    p = time_derivative(q, spacing)
    if fit := fitted_start(lambda count: q[:count], len(q), spacing):
        p[0] = fit.weights @ q[: len(fit.weights)]
    return p


def _runs(
    q: Any, p: Any, points: list[dict[str, float]], mesh: Mesh, timeline: Timeline
) -> Iterator[RunSpec]:
    velocities = [None] * len(q) if p is None else p
    if not len(q) == len(velocities) == len(points):
        raise InputError(f"There are {len(points)} parameter points, so q and p must each list as many runs.")
    if p is None:
        warn("No p was given, so it is derived by finite differences.")
    for number, (positions, rates, point) in enumerate(zip(q, velocities, points, strict=True)):
        positions = _fields("q", positions, mesh, 2)
        if len(positions) < 3 or (rates is not None and np.shape(rates) != positions.shape):
            raise InputError("Each run needs at least 3 snapshots, and as many of p as of q.")
        if np.ptp(positions[:, mesh.fixed], axis=0).max(initial=0) > 0.01 * abs(positions).max():
            raise InputError("q moves at nodes that the stiffness fixes. Check the order of the nodes.")
        rates = _derived(positions, timeline.step) if rates is None else _fields("p", rates, mesh, 2)
        yield RunSpec(
            point, replace(timeline, count=len(rates)), len(rates), _Arrays(number, (positions, rates))
        )


def reduce(
    potential: str,
    stiffness: Any,
    q: Any,
    p: Any = None,
    *,
    step: float,
    rank: int,
    mass: Any = None,
    parameters: Point | Sequence[Point] | None = None,
    method: str = "lifted",
    integrator: str = "conserving",
    deim_factor: int | None = None,
    basis: str | None = None,
    scheme: str = "midpoint",
) -> Rom:
    """A reduced model of M q'' = -K q - m∘g'(q), from snapshots that are (times, nodes) and `step` apart.

    For several runs, give lists for q, p and `parameters`. `scheme` is the one that made the snapshots.
    `deim_factor` times the rank bounds the sites: 2 for spdeim and 4 for cubature, unless it is given.
    """
    if not isinstance(parameters, Sequence):
        q, p, parameters = [q], None if p is None else [p], [parameters or {}]
    points = [{name: float(value) for name, value in point.items()} for point in parameters]
    equation, mesh = _model(potential, stiffness, mass, points[0])
    runs = list(_runs(q, p, points, mesh, checked_timeline(Timeline(1.0, 2), step, step, 1)))
    for name, value, choices in (
        ("method", method, METHODS),
        ("integrator", integrator, INTEGRATORS),
        ("scheme", scheme, SCHEMES),
        ("basis", basis or "plain", ("plain", "balanced")),
    ):
        if value not in choices:
            raise InputError(f"{name}: {value!r} is not one of {', '.join(choices)}.")
    if not 1 <= rank <= (limit := min(mesh.size, sum(run.train_count for run in runs))):
        raise InputError(f"rank: {rank} is not from 1 to {limit}, which the nodes and snapshots allow.")
    if deim_factor is not None and deim_factor < 1:
        raise InputError(f"deim_factor: {deim_factor} must be 1 or more.")
    if len(mesh.fixed):
        firsts = [
            Start.of_state(equation, next(run.imported.chunks(1))[:, 0]) for run in runs if run.imported
        ]
        equation, mesh, _, offset = hold(equation, mesh, None, points, firsts)
        basis = basis or ("balanced" if offset else None)
    settings: dict[str, Any] = {
        "ranks": (int(rank),),
        "methods": (method,),
        "integrators": (integrator,),
        "basis": basis,
    }
    if deim_factor and (key := METHODS[method].factors):
        settings[key] = (int(deim_factor),)
    reduction = plan_reduction(
        equation, mesh, points, ReduceTable.model_construct(**settings), int(rank), [scheme]
    )
    with in_memory() as root:
        catalog = carry_out(
            Plan(Budget(Problem(equation, mesh, None, runs, reduction), math.inf), root), "bases"
        ).catalog
        if rank > (found := catalog.item(catalog.methods[method].bases[STATE_BASIS]).facts["numerical_rank"]):
            warn(f"rank: {rank_warning(rank, found)}")
        return Rom(read_experienced(catalog, catalog.roms[0]).in_memory())
