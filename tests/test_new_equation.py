"""An equation that liftrom does not ship: a wave that drives a long wave, as in Boussinesq's system."""

import numpy as np
import pytest
from sympy import S, symbols

from liftrom.equations.statement import Equation, Pair
from liftrom.solvers.timeline import Timeline
from support.models import drift, line, relative, run, solve, train

u, n = symbols("u n", real=True)
# u_tt = 4 u_xx - u - 2 n u - 2 u³,  n_t = m_xx,  m_t = 3 n + u²
EQUATION = Equation(
    "ion wave",
    (Pair("u", "u_t"), Pair("n", "m", -S.One, velocity=False)),
    gradients={"u": S(4), "m": S.One},
    potential=u**2 / 2 + 3 * n**2 / 2 + n * u**2 + u**4 / 2,
)


def start(grid):
    x = grid.axes[0].nodes
    return np.stack([np.exp(-(x**2)), 0.5 / np.cosh(x - 1), 0 * x, 0 * x])


def test_the_full_model_converges_at_second_order():
    ends = [
        solve(EQUATION, line(200 * k), Timeline(0.02 / k, 2, 50 * k), start(line(200 * k)))[:, 1, ::k]
        for k in (1, 2, 4)
    ]
    assert np.log2(relative(ends[0], ends[1]) / relative(ends[1], ends[2])) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("method", ["psd", "lifted", "cubature"])
def test_each_method_follows_it_and_the_lifted_ones_conserve(method):
    grid, timeline = line(200), Timeline(0.005, 101, 2)
    rom = train(EQUATION, grid, timeline, start(grid), method, 16, basis="plain")
    for name, full in zip("un", solve(EQUATION, grid, timeline, start(grid)), strict=False):
        assert relative(run(rom).states[name][0] @ rom.model.modes(name, slice(None)).T, full) < 1e-3
    assert method == "psd" or drift(rom) < 1e-12
