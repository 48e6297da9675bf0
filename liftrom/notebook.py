"""The method on plain arrays in memory, with no store, Prefect or Dask."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Point
from liftrom.bases.blocking import Blocking
from liftrom.bases.deim import select_samples
from liftrom.bases.jacobian import Forces, jacobian_svd, sample_count
from liftrom.bases.snapshots import Run, SnapshotMatrix
from liftrom.bases.svd import Svd, numerical_rank, randomized_svd, rank_warning, write_modes
from liftrom.equations.former import STATE_BASIS, form_of
from liftrom.equations.start import Start
from liftrom.equations.wave import Wave
from liftrom.errors import InputError, LiftromWarning
from liftrom.prediction.requests import checked_timeline
from liftrom.prediction.trained import Trained
from liftrom.reduction.integrators import INTEGRATORS
from liftrom.reduction.methods import METHODS, NOT_QUADRATIC, integrators_of, system_of
from liftrom.reduction.moments import project_system
from liftrom.reduction.reduced import ReducedModel
from liftrom.rom import Rom
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh, checked_mesh
from liftrom.spaces.space import ALL, InnerProduct, row_blocks
from liftrom.study.differences import time_derivative
from liftrom.symbolic.expressions import check_parameter_name, parse_expression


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


def _model(potential: str, stiffness: Any, mass: Any, point: Point) -> tuple[Wave, Mesh]:
    for name in point:
        check_parameter_name(name)
    mesh = checked_mesh(_matrix("stiffness", stiffness), None if mass is None else _matrix("mass", mass))
    return Wave(parse_expression(potential, ["q", *point])), mesh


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
) -> tuple[Array, Array]:
    """Solve M q'' = -K q - m∘g'(q) in full. Returns q and p, each (times, nodes)."""
    point = dict(parameters or {})
    equation, mesh = _model(potential, stiffness, mass, point)
    state = np.stack(
        [_fields("q0", q0, mesh, 1), np.zeros(mesh.size) if p0 is None else _fields("p0", p0, mesh, 1)]
    )
    timeline = checked_timeline(Timeline(1.0, 2), end, step, 1)
    q, p = next(solve_in_chunks(equation.statement, mesh, point, timeline, state, timeline.count))
    return q, p


def _runs(q: Any, p: Any, points: list[Point], mesh: Mesh, step: float) -> tuple[Run, ...]:
    velocities = [None] * len(q) if p is None else p
    if not len(q) == len(velocities) == len(points):
        raise InputError(f"There are {len(points)} parameter points, so q and p must each list as many runs.")
    if p is None:
        warnings.warn("No p was given, so it is derived by finite differences.", LiftromWarning, stacklevel=3)
    runs = []
    for positions, rates, point in zip(q, velocities, points, strict=True):
        positions = _fields("q", positions, mesh, 2)
        if len(positions) < 3 or (rates is not None and np.shape(rates) != positions.shape):
            raise InputError("Each run needs at least 3 snapshots, and as many of p as of q.")
        rates = time_derivative(positions, step) if rates is None else _fields("p", rates, mesh, 2)
        runs.append(Run({"q": positions, "p": rates}, point, len(positions)))
    return tuple(runs)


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
    deim_factor: int = 2,
) -> Rom:
    """A reduced model of M q'' = -K q - m∘g'(q), from snapshots that are (times, nodes) and `step` apart.

    For several runs, give lists for q, p and `parameters`.
    """
    if not isinstance(parameters, Sequence):
        q, p, parameters = [q], None if p is None else [p], [parameters or {}]
    points: list[Point] = [{name: float(value) for name, value in point.items()} for point in parameters]
    equation, mesh = _model(potential, stiffness, mass, points[0])
    timeline = checked_timeline(Timeline(1.0, 2), step, step, 1)
    runs, blocking = _runs(q, p, points, mesh, step), Blocking(row_blocks(mesh))
    for name, value, choices in (("method", method, METHODS), ("integrator", integrator, INTEGRATORS)):
        if value not in choices:
            raise InputError(f"{name}: {value!r} is not one of {', '.join(choices)}.")
    if not 1 <= rank <= (limit := min(mesh.size, sum(run.count for run in runs))):
        raise InputError(f"rank: {rank} is not from 1 to {limit}, which the nodes and snapshots allow.")
    system, _ = system_of(method, equation, points)
    if not (integrators := integrators_of(method, system, [integrator])):
        raise InputError(f"integrator: {NOT_QUADRATIC}")

    def modes(svd: Svd, inner: InnerProduct) -> Array:
        write_modes(svd, out := np.empty((mesh.size, svd.right.shape[1])), inner, blocking)
        return out

    bases, samples, deim_points = {}, None, None
    for basis, size in system.basis_sizes(rank, limit).items():
        values = tuple(system.fields[name].value for name in system.bases[basis])
        matrix = SnapshotMatrix(runs, values, InnerProduct(mesh, form_of(basis)))
        bases[basis] = modes(svd := randomized_svd(matrix, size, blocking), matrix.inner)
        if basis == STATE_BASIS and rank > (found := numerical_rank(svd.values, (mesh.size, matrix.columns))):
            warnings.warn(f"rank: {rank_warning(rank, found)}", LiftromWarning, stacklevel=2)
    phi = bases[STATE_BASIS]
    if system.sampled:
        samples = select_samples(bases[system.fields[system.sampled[0]].basis], phi, mesh, blocking)
    elif method == "spdeim" and system.nodal_rates:
        dual = InnerProduct(mesh, "mass").weighted(phi.T, ALL).T
        inner = InnerProduct(mesh, "weights")
        coordinates = np.concatenate([run.fields["q"][ALL] @ dual for run in runs])
        counts = tuple((run.point, run.count) for run in runs)
        forces = Forces(system.nodal_rates["p"], phi, rank, coordinates, counts, inner)
        deim_points = sample_count(deim_factor, rank, mesh.size, len(coordinates))
        samples = select_samples(
            modes(jacobian_svd(forces, deim_points, blocking), inner), phi, mesh, blocking
        )
    moments = project_system(system, bases, mesh, blocking)
    model = ReducedModel(system, mesh, bases, moments, rank, blocking.blocks, samples, deim_points)
    starts = tuple(
        Start(Wave, {"q0": run.fields["q"][0].copy(), "p0": run.fields["p"][0].copy()}) for run in runs
    )
    return Rom(
        Trained(method, integrators[0], model, starts, tuple(points), Timeline(timeline.step, runs[0].count))
    )
