"""Predictions that touch no nodes, and `Rom.function`."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy.optimize import least_squares

import liftrom as library
from liftrom.bases.families import family_of
from liftrom.reduction import operators
from support.equations import stored

STUDY = {
    "model": {
        "potential": "q^4/4",
        "wave_speed": "1 + 0.3*sech(x - s)",
        "source": "0.3*sin(2*t)*sech(2*(x + s))",
        "q0": "a*sech(x + s)",
    },
    "grid": {"domain": [-10, 10], "points": 160, "boundary": "dirichlet", "grid_error": False},
    "time": {"scheme": "leapfrog", "step": 0.04, "end": 3, "save_every": 3, "step_error": False},
    "parameters": {"train": {"s": [-0.5, 0, 0.5], "a": [1, 1.5]}},
    "outputs": {"centre": {"value": "q", "at": [0]}, "row": {"value": "p", "at": [[-1], [0], [2]]}},
    "reduce": {"ranks": [24], "methods": ["cubature", "psd"]},
}


@pytest.fixture(scope="module")
def roms():
    with stored(STUDY) as store:
        return {method: store.rom(method) for method in ("cubature", "psd")}


@pytest.mark.parametrize("method", ["cubature", "psd"])
def test_moving_shapes_touch_no_node_in_the_range_and_are_exact_beyond_it(method, roms, monkeypatch):
    rom, points = roms[method], [{"s": 0.21, "a": 1.2}, {"s": 0.9, "a": 1.2}, {"s": -0.4, "a": 1.4}]
    with warnings.catch_warnings(action="ignore"):
        mixed = rom.predict_many(points).centre
        with monkeypatch.context() as patch:
            patch.setattr("liftrom.bases.families.Interpolation.check", lambda *own: own[-1].fill(False))
            np.testing.assert_allclose(mixed, rom.predict_many(points).centre, atol=1e-10)
        monkeypatch.delattr(operators, "project_forms")
        monkeypatch.delattr("liftrom.prediction.starts.projected_starts")
        np.testing.assert_allclose(rom.predict_many(points[::2]).centre, mixed[::2], atol=1e-12)


@pytest.mark.parametrize("scheme", ["leapfrog", "midpoint"])
@pytest.mark.parametrize(
    ("speed", "damping"),
    [("a", "sech(x)"), ("1 + a*sech(x)/3", "sech(x)"), ("1 + sech(x)/3", "a*sech(x)"), ("a", "a*sech(x)")],
)
def test_a_linear_model_with_a_sponge_is_the_galerkin_one_whatever_its_points_share(speed, damping, scheme):
    model = {"potential": "0", "wave_speed": speed, "damping": damping, "q0": "sech(x)"}
    study = STUDY | {
        "model": model | {"source": "sin(2*t)*sech(x + 2)"},
        "time": STUDY["time"] | {"scheme": scheme},
        "parameters": {"train": {"a": [1, 1.5]}},
        "reduce": {"ranks": [20], "methods": ["cubature", "psd"], "basis": "balanced", "estimate": False},
    }
    with stored(study) as store:
        points = [{"a": a} for a in np.linspace(1, 1.5, 5)]
        own, galerkin = (store.rom(method).predict_many(points).row for method in ("cubature", "psd"))
        assert store.results(method="cubature").lifted_energy_drift.max() < 1e-12
    np.testing.assert_allclose(own, galerkin, atol=1e-11)


def test_a_prediction_does_not_wait_for_the_import_of_dask(roms, tmp_path):
    roms["cubature"].export(tmp_path / "rom.npz")
    program = (
        "import sys, liftrom; rom = liftrom.load_rom(sys.argv[1]); rom.predict(s=0, a=1).row.values\n"
        "rom.predict_many([dict(s=0, a=1)], probes=[0]).q.values; print('dask.array' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path / "rom.npz"]).strip() == b"False"


def test_a_shape_with_no_short_interpolation_has_none():
    x = np.linspace(0, 1, 2000)
    assert not family_of(lambda some, at: np.minimum(x[some] / at["s"], 1), len(x), {"s": (0.2, 0.8)})
    family = family_of(lambda some, at: at["s"] * x[some] + at["s"] ** 2, len(x), {"s": (0.2, 0.8)})
    assert family.interpolation.terms == 2


def test_a_function_gives_what_predict_does_and_serves_an_optimiser(roms):
    rom = roms["cubature"]
    f, row = pickle.loads(pickle.dumps(rom.function("centre"))), rom.function("row", end=1.2, save_every=6)
    assert f.parameters == ("s", "a") and row([0.1, 1.3]).shape == (6, 3)
    np.testing.assert_allclose(f([0.1, 1.3]), rom.predict(s=0.1, a=1.3).centre, atol=1e-12)
    np.testing.assert_allclose(f([[0, 1], [0.1, 1.3]])[1], f((0.1, 1.3)), atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(f))([0, 1]), f([0, 1]))
    wanted = f([0.3, 1.2])
    fit = least_squares(lambda x: f(x) - wanted, [0.1, 1.4], bounds=([-0.5, 1], [0.5, 1.5]))
    np.testing.assert_allclose(fit.x, [0.3, 1.2], atol=1e-6)


def test_a_function_warns_once_and_names_bad_input(roms):
    f = roms["cubature"].function("centre")
    with warnings.catch_warnings(record=True, action="always") as caught:
        f([0.7, 1]), f([0.8, 1])
    assert [str(own.message)[:33] for own in caught] == ["s=0.7 is outside the training ran"]
    for x in ([1], [0, np.nan], "a", [[[0, 1]]]):
        with pytest.raises(library.InputError, match=r"each of \(s, a\)"):
            f(x)
    with pytest.raises(library.InputError, match="Did you mean 'centre'"):
        roms["cubature"].function("center")
