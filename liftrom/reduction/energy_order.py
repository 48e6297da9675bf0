"""The stiffness in a basis, and the order of modes by the energy that they hold.

In a thin solid the motion along it is tiny, but stiff, and the deflection depends on it. In the mass's norm
its modes come last, and the error stays on a plateau until they do. So where the potential reads derivatives
on a mesh, the snapshots are weighed in the norm of M + K/ω², with ω² the motion's mean square frequency.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import linalg

from liftrom.arrays import Array, Point
from liftrom.bases.blocking import Blocking, sparse_times
from liftrom.equations.system import System, Term
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import may_be_stiff
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate

VELOCITY_SHARE = 1e-3
"""The velocities' weight in such a basis. The stiffness already gives fast modes their due."""


def orders_by_energy(system: System, space: Space) -> bool:
    """Whether its bases are ordered so. A plain basis never is."""
    return bool(system.means) and isinstance(space, Mesh) and any(map(may_be_stiff, system.forces))


def own_terms(system: System, names: Iterable[str]) -> list[Term]:
    """The terms of the energy that are quadratic in one of these fields alone."""
    return [term for name in names for term in system.energy if term.fields == (name, name)]


def _block_energy(model: ReducedModel, name: str, point: Point, rows: slice) -> Array:
    matrices = [
        float(evaluate(term.coefficient, point)) * term.form.matrix_rows(model.space, rows, point)
        for term in own_terms(model.system, [name])
    ]
    if not matrices:
        return np.zeros((model.rank, model.rank))
    basis = model.bases[model.system.fields[name].basis]
    return model.modes(name, rows).T @ sparse_times(
        sum(matrices[1:], matrices[0]), basis, model.blocks, model.rank
    )


def energy_matrix(model: ReducedModel, name: str, point: Point, blocking: Blocking) -> Array:
    """The second derivative of the energy's terms by one field's modes: a stiffness, or a mass."""
    half = np.sum(list(blocking.map(partial(_block_energy, model, name, point), blocking.blocks)), axis=0)
    return half + half.T


def in_order_of_energy(stiffness: Array, mass: Array, values: Array) -> tuple[Array, Array]:
    """The rotation that reorders modes with these singular values, and their new singular values.

    The stiffness is over ω² already. The rotation is orthogonal, and its leading columns serve lower ranks.
    """
    squares, directions = np.linalg.eigh((mass + stiffness) / mass.diagonal().mean())
    _, weighed, right = linalg.svd(
        np.sqrt(abs(squares))[:, None] * directions.T * values, lapack_driver="gesvd"
    )
    rotation, triangle = linalg.qr(np.maximum(values, 1e-15 * values[0])[:, None] * right.T)
    return rotation * np.where(triangle.diagonal() < 0, -1, 1), weighed
