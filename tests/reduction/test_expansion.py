"""The potential's expansion, which is taken off the sites."""

import numpy as np
import pytest

from liftrom.equations.system import Local, Reading
from liftrom.reduction import expansion
from liftrom.reduction.methods import cubature
from liftrom.reduction.reduced_sites import ReducedSites
from liftrom.symbolic.expressions import parse_expression
from support.equations import results_of

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")


@pytest.mark.parametrize("scheme", ["midpoint", "leapfrog"])
def test_a_small_pulse_needs_one_site_for_each_mode(scheme, monkeypatch):
    study = {
        "model": {"potential": "a * (1 - cos(q))", "q0": "2*pi + exp(-(x^2 + y^2)/2) / 2"},
        "grid": {"domain": [[-12, 12], [-10, 10]], "points": 32, "boundary": "periodic"},
        "time": {"step": 0.1, "end": 10, "save_every": 2, "scheme": scheme, "step_error": False},
        "parameters": {"train": {"a": [0.5, 1, 1.5]}, "test": {"a": [0.8]}},
        "reduce": {"ranks": [20], "methods": ["cubature"], "cubature_factors": [1], "estimate": False},
    }
    rows = results_of(study)
    assert (rows.motion_error < 3 * rows.motion_projection_error).all()
    assert rows.lifted_energy_drift.max() < 1e-12
    monkeypatch.setattr(cubature, "_WORTH_EXPANDING", 0)
    assert results_of(study).motion_error.max() > 5 * rows.motion_error.max()


def test_the_shapes_are_the_slope_and_the_positive_curvature_for_each_coefficient():
    energy = parse_expression("a*u*v + 3*a*u + b*(1 - cos(u))*heaviside(u)*x + exp(a*v)", None)
    part, offsets = Local(energy, {"u": Reading("u"), "v": Reading("v")}), {"u": [0.5, 3.0], "v": [0.1, 0.2]}
    (u, v), x, a, b = map(np.array, offsets.values()), np.array([4.0, 2.0]), 0.7, 1.3
    sites = ReducedSites(np.arange(2), np.ones(2), {"x": x}, {}, {"u": u, "v": v})
    shapes = expansion.shapes_at(part, sites, {"a": a, "b": b, "t": 0.0})
    found = expansion.at_point(shapes, {"a": a, "b": b})
    assert set(map(str, shapes)) == {"1", "a", "b"}
    np.testing.assert_allclose(found[:, 0], [a * v + 3 * a + b * np.sin(u) * x, a * u + a * np.exp(a * v)])
    for site in range(2):
        whole = [[b * np.cos(u[site]) * x[site], a], [a, a**2 * np.exp(a * v[site])]]
        values, vectors = np.linalg.eigh(whole)
        assert (values.min() < 0) == (site == 1)
        np.testing.assert_allclose(found[:, 1:, site], vectors * values.clip(min=0) @ vectors.T)
