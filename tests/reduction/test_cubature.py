import numpy as np
import pytest
from scipy import optimize

from liftrom.bases.cubature import Contributions, choose_sites
from liftrom.reduction.methods import cubature
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.forms import STIFFNESS
from support.models import breather_start, line, relative, run, solve, train, wave

GRID = line(120)
START = breather_start(GRID.axes[0].nodes) / 2 + [[0.3], [0]]


def test_the_sites_are_those_of_greedy_nnls_on_the_formed_snapshots():
    x, t = np.linspace(-4, 5, 200), np.linspace(0, 3, 30)[:, None]
    q = 2 * np.exp(-((x - t) ** 2))
    phi = np.linalg.svd(q.T)[0][:, :6]
    field, formed = Contributions(q[None] ** 3, phi[None]), (q[:, None] ** 3 * phi.T).reshape(-1, 200)
    norms, total, sites, factors = (
        np.linalg.norm(formed, axis=0),
        formed.sum(axis=1),
        np.zeros(0, int),
        np.zeros(0),
    )
    while len(sites) < 12:
        gains = (norms > 1e-7 * norms.max()) * (formed.T @ (total - formed[:, sites] @ factors)) / norms
        factors = optimize.nnls(formed[:, sites := np.append(sites, gains.argmax())], total)[0]
        sites, factors = sites[factors > 0], factors[factors > 0]
    found, weights = choose_sites([field], [field.total()], 12)
    assert found.tolist() == sorted(sites)
    np.testing.assert_allclose(weights, factors[sites.argsort()], rtol=1e-6)


def test_sites_chosen_block_by_block_serve_as_well(monkeypatch):
    grid, timeline = line(3000), Timeline(0.01, 60, 5, scheme="leapfrog")
    equation, start = wave("q^4"), breather_start(grid.axes[0].nodes)
    full, errors = solve(equation, grid, timeline, start)[0], []
    for pool, panel in ((4000, 4000), (150, 200)):
        monkeypatch.setattr(cubature, "_POOL", pool)
        monkeypatch.setattr(cubature, "_PANEL", panel)
        rom = train(equation, grid, timeline, start, "cubature", 12, basis="plain", cubature_factors=(2,))
        assert len(rom.model.choices[0].weights) <= 24 and rom.model.choices[0].weights.min() > 0
        errors.append(relative(run(rom).states["q"][0] @ rom.model.bases["state"].T, full))
    assert errors[1] < 1.5 * errors[0] < 0.05


@pytest.mark.parametrize("scheme", ["midpoint", "leapfrog"])
@pytest.mark.parametrize("rank", [2, 8, 10, 11, 22])  # Their sites reach each branch of the products.
@pytest.mark.parametrize("points", [1, 5])  # Four points take the matrix products.
def test_the_kernel_matches_its_numpy_twin(scheme, rank, points):
    dt, h = 0.05, 0.025
    rom = train(wave("q^4"), GRID, Timeline(dt, 60, scheme=scheme), START, "cubature", rank, basis="plain")
    found, (sites,) = run(rom, [{}] * points).states, rom.model.chosen_sites
    rows, stiffness = sites.rows["q"], rom.model.moment(STIFFNESS, ["state"] * 2)

    def potential(q):
        return sites.weights @ (rows @ q) ** 4, 4 * sites.weights * (rows @ q) ** 3 @ rows

    q, p = found["q"][0, 0], found["p"][0, 0]
    first, force = potential(q)
    s = np.sqrt(60 * max(first, (q @ stiffness @ q + p @ p) / 2, rom.model.samples["swing"]))
    shift, forces, linear = (
        s**2 / 2 - first,
        [force],
        np.eye(rank) + h**2 * stiffness * (scheme == "midpoint"),
    )
    if scheme == "leapfrog":
        s, p = s - h * force @ p / s, p + h * (stiffness @ q + force)
    for step in range(59):
        guess = np.dot([[1], [1], [2, -1], [3, -3, 1]][min(step, 3)], forces[: max(1, min(step, 3))])
        ahead = (
            q if scheme == "leapfrog" else q + h * np.linalg.solve(linear, p - h * (stiffness @ q + guess))
        )
        value, gradient = potential(ahead)
        gamma = gradient / np.sqrt(2 * (value + shift))
        v = np.linalg.solve(linear + h**2 * np.outer(gamma, gamma), p - h * (stiffness @ q + s * gamma))
        forces.insert(0, (s + h * gamma @ v) * gamma)
        s, p = s + dt * gamma @ v, 2 * v - p
        q = q + dt * (p if scheme == "leapfrog" else v)
    np.testing.assert_allclose(found["q"][:, -1], [q] * points, atol=1e-10)
