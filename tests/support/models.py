"""Small models in memory."""

import numpy as np

from liftrom.bases.blocking import Blocking
from liftrom.bases.snapshots import Run, SnapshotMatrix
from liftrom.bases.svd import randomized_svd, write_modes
from liftrom.equations.former import form_of
from liftrom.equations.kgz import Kgz
from liftrom.equations.start import Start
from liftrom.equations.wave import Wave
from liftrom.reduction.moments import project_system
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL, InnerProduct, row_blocks
from liftrom.symbolic.expressions import parse_expression

OMEGA = 0.6
S = np.sqrt(1 - OMEGA**2)


def wave(potential):
    return Wave(parse_expression(potential, None))


def line(points, reach=20, boundary="periodic"):
    return Grid((Axis(-reach, reach, points, boundary),))


def breather(x, t):
    return 4 * np.arctan(S / OMEGA * np.sin(OMEGA * t) / np.cosh(S * x))


def breather_start(x):
    return np.stack([0 * x, 4 * S / np.cosh(S * x)])


def solitary(x, t):
    """psi and phi of the KGZ solitary wave."""
    k = np.sqrt((1 + np.sqrt(5)) / 2)
    return (np.sqrt(10) - np.sqrt(2)) / 2 / np.cosh(k * x - t) * np.exp(1j * (x / k - t)), -2 / np.cosh(
        k * x - t
    ) ** 2


def solitary_start(grid):
    x = grid.coordinates(ALL)["x"]
    (psi, phi) = solitary(x, 0)
    rates = (np.array(solitary(x, 1e-5)) - solitary(x, -1e-5)) / 2e-5
    return Start(Kgz, {"psi0": psi, "psi_t0": rates[0], "phi0": phi, "phi_t0": rates[1].real}).state(grid, {})


def solve(equation, space, timeline, state, point=None):
    return next(solve_in_chunks(equation.statement, space, point or {}, timeline, state, timeline.count))


def reduce(equation, system, space, snapshots, rank, point=None):
    """The model, and its reduced start."""
    blocking, bases = Blocking(row_blocks(space)), {}
    runs = (Run(dict(zip(equation.fields, snapshots, strict=True)), point or {}, snapshots.shape[1]),)
    for basis, names in system.bases.items():
        inner, bases[basis] = InnerProduct(space, form_of(basis)), np.empty((space.size, rank))
        matrix = SnapshotMatrix(runs, tuple(system.fields[name].value for name in names), inner)
        write_modes(randomized_svd(matrix, rank, blocking), bases[basis], inner, blocking)
    model = ReducedModel(
        system, space, bases, project_system(system, bases, space, blocking), rank, blocking.blocks
    )
    return model, model.reduce(equation.fields, [snapshots[:, 0]], [point or {}])


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
