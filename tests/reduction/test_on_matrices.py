"""Finite elements with a consistent mass, and with sums of matrices whose coefficients hold parameters."""

import numpy as np
import pytest
import scipy.io
import skfem
from skfem.helpers import dot, grad

from support.equations import results_of

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
STIFFNESS = [{"file": "left.mtx", "coefficient": "a"}, {"file": "right.mtx", "coefficient": 1}]
MATRICES = {"stiffness": STIFFNESS, "mass": "mass.mtx", "coordinates": "x.npy"}
LOSS_AND_GAIN = {
    "damping": [{"file": "right.mtx", "coefficient": "0.02*a"}],
    "load": [{"file": "load.npy", "coefficient": "a*sin(2*t)"}],
    "fixed": [0],
}
STUDIES = {
    "wave": (
        {"potential": "1 - cos(q)", "q0": "1 + sech(x)"},
        LOSS_AND_GAIN,
        ["cubature", "psd", "lifted", "spdeim"],
    ),
    "coupled": (
        {
            "potential": "(u^2 + v^2)^2/4",
            "fields": {"u": {"start": "sech(x)"}, "v": {"start": "sech(x - 1)"}},
        },
        {},
        ["cubature", "psd", "lifted"],
    ),
    "schrodinger": (
        {"equation": "schrodinger", "potential": "-rho^2/2", "psi0": "1.5*sech(x)"},
        {},
        ["cubature", "psd"],
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_method_nears_its_projection_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", x := 8 * np.sinh(np.linspace(-1, 1, 81)) / np.sinh(1))
    elements = skfem.Basis(skfem.MeshLine(x), skfem.ElementLineP1())
    for side, sign in (("left", -1), ("right", 1)):
        form = skfem.BilinearForm(
            lambda u, v, w, sign=sign: (1 + sign * np.tanh(w.x[0])) / 2 * dot(grad(u), grad(v))
        )
        scipy.io.mmwrite(f"{side}.mtx", form.assemble(elements))
    scipy.io.mmwrite("mass.mtx", mass := skfem.BilinearForm(lambda u, v, _: u * v).assemble(elements))
    np.save("load.npy", mass @ np.exp(-(x**2)))
    model, more, methods = STUDIES[name]
    rows = results_of(
        {
            "model": model,
            "matrices": MATRICES | more,
            "time": {"step": 0.004, "end": 1.6, "save_every": 10, "step_error": False},
            "parameters": {"train": {"a": [0.8, 1.2]}, "test": {"a": [1]}},
            "reduce": {"ranks": [10], "methods": methods, "deim_factors": [4]},
        }
    )
    rows = rows[(rows.regime == "test") & rows.field.isin(["q", "u", "v", "psi"])]
    assert set(rows.method) == set(methods) and rows.lifted_energy_drift.max() < 1e-11
    assert (rows.motion_error < 3 * rows.motion_projection_error).all() and rows.motion_error.max() < 0.02
