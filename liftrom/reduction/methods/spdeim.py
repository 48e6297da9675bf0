"""Structure-preserving DEIM (Pagliantini and Vismara): the force on a few nodes."""

from collections.abc import Sequence

import numpy as np

from liftrom.arrays import Point
from liftrom.bases.deim import quadrature_weights, select_on_a_worker
from liftrom.bases.jacobian import Forces, jacobian_svd
from liftrom.bases.svd import write_modes
from liftrom.equations.discretisation import system_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import System
from liftrom.errors import InputError, warn
from liftrom.reduction.methods.method import Method, Samples, Sampling, Training
from liftrom.reduction.reduced_sites import Choice
from liftrom.spaces.sites import NODES
from liftrom.spaces.space import InnerProduct, Space


def _system(equation: Equation, space: Space, _points: Sequence[Point]) -> tuple[System, None]:
    system = system_of(equation, space)
    elsewhere = any(part.sites != NODES for part in system.forces)
    if len(equation.pairs) > 1 or not equation.second_order or elsewhere:
        raise InputError("it needs one wave field in canonical Hamiltonian form, with a pointwise potential.")
    if not system.forces:
        warn("The equation is linear, so spdeim is psd with nothing to sample.")
    return system, None


def _choose(training: Training, count: int) -> Samples:
    model, blocking = training.model, training.blocking
    (part,) = model.system.forces
    ((name, coordinates),) = training.coordinates.items()
    field, inner = model.system.fields[name], InnerProduct(model.space, "weights")
    mean = model.bases[field.mean] if field.mean else None
    forces = Forces(
        -part.derivatives[0],
        name,
        model.bases[field.basis],
        mean,
        model.rank,
        coordinates,
        training.runs,
        inner,
    )
    write_modes(
        jacobian_svd(forces, count, blocking, training.seed),
        modes := training.scratch(count),
        inner,
        blocking,
    )
    return select_on_a_worker(modes, model.space, blocking)


def _choices(_system: System, samples: Samples, count: int) -> tuple[Choice, ...]:
    return (Choice(samples["nodes"][:count].astype(np.int64), quadrature_weights(samples, count)),)


_SAMPLING = Sampling(
    _choose,
    count=lambda _, factor, rank, nodes, snapshots: min(factor * rank, nodes, rank * snapshots),
    choices=_choices,
    nested=True,
)
SPDEIM = Method(
    _system,
    sampling=lambda system: _SAMPLING if system.forces else None,
    factors="deim_factors",
    offline=lambda rank, factor: (factor * rank, 2 * factor * rank**2),
)
