import numpy as np
import pytest
from scipy import sparse

from liftrom.equations.schrodinger import schrodinger
from liftrom.kernels.sparse import SCRATCH, solve
from liftrom.solvers.layout import places
from liftrom.solvers.linear import near_inverse
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL
from support import full_model


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize("stiffness", [0.001, 0.3, 30])
@pytest.mark.parametrize("shape", [(50,), (15, 14), (6, 7, 5)])
def test_a_near_inverse_leaves_little_of_an_error_and_factorises_no_box(shape, stiffness, skew):
    grid = Grid(tuple(Axis(0, n, n, "periodic") for n in shape))
    coupling = sparse.kron([[0, -1], [1, 0]] if skew else [[1]], stiffness * grid.stiffness_rows(ALL))
    matrix = sparse.csr_array(sparse.eye_array(coupling.shape[0]) + coupling)
    inverse, at = near_inverse(matrix, grid), places(1 + skew, grid.size)
    x, b = np.random.default_rng(1).standard_normal(len(at)), np.zeros(len(inverse.scale))
    b[at] = matrix @ x
    solve(inverse, b, np.zeros(SCRATCH * len(b)))
    assert full_model.relative((inverse.scale * b)[at], x) < 0.03
    assert len(shape) < 3 or not len(inverse.factors.pivots)


@pytest.mark.parametrize("shape", [(3000,), (40, 40)])
def test_schrodinger_keeps_its_mass_at_a_step_far_above_the_square_of_the_spacing(shape):
    grid = Grid(tuple(Axis(0, 1, n, "dirichlet") for n in shape))
    psi = np.prod([np.sin(np.pi * x) for x in grid.coordinates(ALL).values()], axis=0)
    equation = schrodinger(full_model.formula("-rho^2/2"))
    y = full_model.solve(equation, grid, Timeline(0.05, 2, 20), [psi, 0 * psi])
    assert (y[:, 1] ** 2).sum() == pytest.approx((psi**2).sum(), rel=1e-11)


def test_a_slope_term_far_stiffer_than_the_step_joins_the_matrix():
    grid, timeline = full_model.line(0, 1, 2000, "dirichlet"), Timeline(0.1, 2, 10)
    start = [np.sin(np.pi * grid.axes[0].nodes), np.zeros(2000)]
    found = full_model.solve(full_model.wave("q_x^2/2", wave_speed=0), grid, timeline, start)
    assert full_model.relative(found, full_model.solve(full_model.wave("0"), grid, timeline, start)) < 1e-10
