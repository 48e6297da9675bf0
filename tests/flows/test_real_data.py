"""Other people's snapshots, through a whole run."""

import math

import numpy as np
import pytest

import liftrom
from liftrom.equations.system import STATE_BASIS
from liftrom.flows import run_study
from liftrom.spaces.forms import STIFFNESS
from liftrom.store.catalog import read_catalog
from liftrom.store.restore import read_model
from support.command import results, run_here
from support.shared_data import shared_file

STUDY = """
model = {{ potential = "5 * q^2 / 2", wave_speed = "sqrt(0.5)" }}
grid = {{ domain = [-1, 1], points = {points}, boundary = "dirichlet" }}
snapshots = [{{ file = "{file}", layout = "node-by-time", {more} }}]
reduce = {{ ranks = {ranks}, methods = ["lifted", "psd", "spdeim"] }}
"""


def run(folder, *arguments, **settings):
    (folder / "data.toml").write_text(STUDY.format(**settings))
    return run_here("data.toml", *arguments, cwd=folder).stderr, results(folder / "data.zarr", "--field", "q")


def test_snapshots_with_boundary_rows_and_no_velocities(tmp_path):
    file = shared_file("KG_Exp.mat")
    more = f'variable = "usol", times = {{ file = "{file}", variable = "t" }}'
    notes, rows = run(tmp_path, "--set", "time.step=0.001", file=file, points=199, ranks=[12], more=more)
    # Second-order differences on this grid, exact in time, match the file to 1.7e-3.
    assert "finite differences" in notes and all(row["error"] < 2e-3 for row in rows)


def test_a_rank_above_the_numerical_rank(tmp_path):
    notes, rows = run(
        tmp_path, file=shared_file("wave_sln_80.csv"), points=79, ranks=[20], more="times = { to = 1 }"
    )
    assert "numerical rank of the snapshots, 12" in notes and all(math.isfinite(row["error"]) for row in rows)


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
def test_a_stiffness_is_learnt_from_snapshots_alone(tmp_path):
    file = shared_file("KG_Exp.mat")
    table = {
        "file": file,
        "variable": "usol",
        "layout": "node-by-time",
        "times": {"file": file, "variable": "t"},
    }
    study = {
        "model": {"potential": 0},
        "snapshots": [table],
        "time": {"train_until": 2},
        "reduce": {"ranks": 10},
    }
    store = liftrom.open(run_study(study, tmp_path / "learnt.zarr", workers=0))
    row = store.results(regime="test", field="q").iloc[0]
    assert row.error < 2e-5 and row.lifted_energy_drift < 1e-12
    catalog = read_catalog(tmp_path / "learnt.zarr")
    stiffness = read_model(catalog, catalog.roms[0]).moment(STIFFNESS, [STATE_BASIS] * 2)
    assert np.linalg.eigvalsh(stiffness)[:3] == pytest.approx(
        5 + (np.pi * np.array([1, 3, 5])) ** 2 / 8, rel=1e-5
    )
