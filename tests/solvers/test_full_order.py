import numpy as np
import pytest

from liftrom.equations.kgz import Kgz
from liftrom.solvers.full_order import StepFailed, solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.solvers.uniform import sweeps_suffice
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL
from support.models import breather, breather_start, line, relative, solitary, solitary_start, solve, wave

BOUNDARIES = ("periodic", "dirichlet", "neumann")
GRIDS = [
    Grid(
        tuple(Axis(0, 1 + axis, points, BOUNDARIES[(axis + shift) % 3]) for axis, points in enumerate(shape))
    )
    for shape in [(19,), (7, 8), (3, 9), (5, 4, 6)]
    for shift in range(3)
]


def dense_laplacian(grid):
    total = 0
    for number, axis in enumerate(grid.axes):
        n = axis.points
        second = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        second[[0, -1], [-1, 0]] += axis.boundary == "periodic"
        second[[0, -1], [0, -1]] += axis.boundary == "neumann"
        before, after = (
            np.eye(int(np.prod(sizes))) for sizes in (grid.shape[:number], grid.shape[number + 1 :])
        )
        total = total + np.kron(np.kron(before, second / axis.spacing**2), after)
    return total


@pytest.mark.parametrize("dt", [0.01, 0.6])
@pytest.mark.parametrize("grid", GRIDS)
def test_every_step_satisfies_the_midpoint_rule(grid, dt):
    assert sweeps_suffice(grid, 1, dt) == (dt < 0.1)
    d, random = dense_laplacian(grid), np.random.default_rng(0)
    np.testing.assert_allclose(grid.stiffness_rows(ALL).toarray(), -grid.cell_volume * d, atol=1e-12)

    def sine_gordon(q, p):
        return [p, q @ d - np.sin(q)]

    def kgz(q1, q2, phi, p1, p2, varphi):
        w = q1**2 + q2**2
        return [p1, p2, varphi @ d, q1 @ d - (1 + phi + w) * q1, q2 @ d - (1 + phi + w) * q2, phi + w]

    for equation, rate in ((wave("1 - cos(q)"), sine_gordon), (Kgz(), kgz)):
        y = solve(
            equation, grid, Timeline(dt, 7), 0.003 * random.standard_normal((len(equation.fields), grid.size))
        )
        assert relative(np.diff(y, axis=1) / dt, np.array(rate(*(y[:, 1:] + y[:, :-1]) / 2))) < 1e-11


def test_second_order_against_the_breather():
    errors = []
    for refinement in (1, 2, 4):
        grid = line(200 * refinement)
        x = grid.axes[0].nodes
        q = solve(
            wave("1 - cos(q)"), grid, Timeline(0.05 / refinement, 2, 40 * refinement), breather_start(x)
        )[0]
        errors.append(relative(q[-1], breather(x, 2)))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)


def test_second_order_against_the_complex_solitary_wave():
    errors = []
    for refinement in (1, 2, 4):
        grid = line(400 * refinement, boundary="neumann")
        y = solve(Kgz(), grid, Timeline(0.04 / refinement, 2, 25 * refinement), solitary_start(grid))[:, -1]
        errors.append(relative(np.array([y[0] + 1j * y[1], y[2]]), np.array(solitary(grid.axes[0].nodes, 1))))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)


def test_resuming_from_a_snapshot_gives_the_same_run():
    grid, timeline = line(100, boundary="neumann"), Timeline(0.02, 20, 3)
    whole = solve(Kgz(), grid, timeline, solitary_start(grid))
    rest = [
        chunk.copy() for chunk in solve_in_chunks(Kgz().statement, grid, {}, timeline, whole[:, 7], 8, done=8)
    ]
    assert relative(np.concatenate(rest, axis=1), whole[:, 8:]) < 1e-12


@pytest.mark.parametrize("points", [20, 400])
def test_a_step_that_does_not_converge_says_so(points):
    with pytest.raises(StepFailed, match=r"did not converge at t = 0\. Try a smaller step"):
        solve(wave("q^4"), line(points), Timeline(1.0, 3), np.full((2, points), 5.0))
