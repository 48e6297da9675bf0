import numpy as np
import pytest

import liftrom
from liftrom.flows import run_study
from support.spectral import sine_gordon

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
TIMES = np.arange(241) / 20


def reduced(folder, runs, name="learnt", **tables):
    listed = []
    for mu, fields in runs.items():
        np.save(file := folder / f"{mu}.npy", np.hstack(fields))
        regime = "test" if mu == 1 and len(runs) > 1 else "train"
        listed.append({"state": file, "times": TIMES, "parameters": {"mu": mu}, "regime": regime})
    study = {"model": {"potential": "mu * (1 - cos(q))"}, "snapshots": listed} | tables
    return liftrom.open(run_study(study, folder / f"{name}.zarr", workers=0))


@pytest.fixture(scope="module")
def runs():
    return {mu: sine_gordon(TIMES, mu) for mu in (0.8, 1.0, 1.2)}


@pytest.mark.parametrize("basis", ["plain", "balanced"])
def test_a_learnt_stiffness_beats_finite_differences_at_an_unseen_parameter(runs, basis, tmp_path):
    reduce = {"ranks": 20, "basis": basis, "estimate": False, "methods": ["cubature", "lifted", "psd"]}
    rows = reduced(tmp_path, runs, reduce=reduce).results(regime="test", field="q")
    grid = {"domain": [-15, 15], "points": 96, "boundary": "periodic"}
    time = {"step": 0.0025, "scheme": "midpoint"}
    differenced = reduced(
        tmp_path, runs, "grid", reduce=reduce | {"methods": "cubature"}, grid=grid, time=time
    )
    assert (
        len(rows) == 3 and 10 * rows.error.max() < differenced.results(regime="test", field="q").error.min()
    )
    assert rows.lifted_energy_drift.max() < 1e-11


def test_noise_does_not_reach_the_learnt_model(runs, tmp_path):
    clean = np.array(runs[1.0])
    noisy = clean + 2e-3 * np.random.default_rng(0).standard_normal(clean.shape)
    q = reduced(tmp_path, {1.0: noisy}, reduce={"ranks": 16, "methods": "cubature"}).fields().q.values
    assert np.linalg.norm(q - clean[0]) < 2 * np.linalg.norm(noisy[0] - clean[0])
