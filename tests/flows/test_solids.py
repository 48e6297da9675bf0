"""A solid from its study to predictions, files and pictures."""

import json

import meshio
import numpy as np
import pytest
import xarray as xr

import liftrom as library
from liftrom.errors import InputError
from liftrom.flows import run_study
from support.command import liftrom, run_here
from support.full_model import relative
from support.meshes import CLAMP, bar

STUDY = bar(
    [CLAMP, {"on": {"x": 2}, "traction": [0, "f * sin(t)"]}], end=8, density="2 * m", damping=0.05
) | {
    "parameters": {"train": {"f": [0.1, 0.2], "m": [0.9, 1.1]}, "test": {"f": 0.15, "m": 1}},
    "reduce": {"ranks": [10]},
    "outputs": {
        "tip": {"value": "uy", "at": [1.9, 0.3]},
        "shear": {"value": "ux_y", "at": [1.9, 0.3]},
        "momentum": {"integral": "2 * m * uy_t"},
        "reach": {"max": "sqrt(ux**2 + uy**2)"},
    },
}
POINT = {"f": 0.15, "m": 1}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("solid") / "bar.zarr"
    return library.open(run_study(STUDY, path, overrides=["time.step_error=false"], workers=0))


def test_a_reduced_solid_is_accurate_and_keeps_its_balance(store, tmp_path):
    store.rom().export(tmp_path / "bar.npz")
    prediction, full = library.load_rom(tmp_path / "bar.npz").predict(POINT), store.snapshots(POINT)
    assert prediction.u.dims == full.u.dims == ("time", "node", "component")
    assert relative(prediction.u.values, full.u.values) < 5e-3
    assert store.results().lifted_energy_drift.max() < 1e-10
    probed = store.rom().predict_many([POINT], probes=[(2, 1)], all_outputs=True)
    assert probed.u.sel(point=0, probe=0).values == pytest.approx(prediction.u.values[:, -1], abs=1e-10)
    for name, exact in store.outputs(**POINT).items():
        assert relative(probed[name].values, exact.values) < 2e-2


def test_a_prediction_takes_probes_and_a_start_by_components(store, tmp_path):
    rom, tip = store.rom(), store.snapshots(POINT).u[40].values
    liftrom("predict", store.path, "-p", "f=0.15", "-p", "m=1", "--probe", "2,1", "-o", tmp_path / "p.zarr")
    assert xr.open_zarr(tmp_path / "p.zarr").u[0, 40, 0].values == pytest.approx(tip[-1], rel=1e-2)
    x = store.snapshots(POINT).x.values
    listed, given = (rom.predict(POINT, u0=u0).u.values for u0 in ([0, "x**2 / 50"], np.c_[0 * x, x**2 / 50]))
    assert listed == pytest.approx(given, abs=1e-10) and listed[0, -1, 1] > 0.07
    with pytest.raises(InputError, match="it has 2 components"):
        rom.predict(POINT, u0="x")


def test_outputs_are_interpolated_and_integrated_in_the_cells(store):
    full, outputs = store.snapshots(POINT), store.outputs(**POINT).isel(point=0)
    u, v = (full[name].values.reshape(-1, 9, 5, 2) for name in ("u", "u_t"))
    along_x, along_y = np.polyfit([1.5, 1.75, 2], np.eye(3), 2), np.polyfit([0, 0.25, 0.5], np.eye(3), 2)
    cell = np.einsum("tijc,i->tjc", u[:, 6:, :3], [1.9**2, 1.9, 1] @ along_x)
    assert outputs.tip.values == pytest.approx(cell[..., 1] @ ([0.09, 0.3, 1] @ along_y))
    assert outputs.shear.values == pytest.approx(cell[..., 0] @ ([0.6, 1, 0] @ along_y))
    simpson = np.outer([1, 4, 2, 4, 2, 4, 2, 4, 1], [1, 4, 2, 4, 1]) / 144
    assert outputs.momentum.values == pytest.approx(2 * (v[..., 1] * simpson).sum(axis=(1, 2)))
    assert outputs.reach.values == pytest.approx(np.linalg.norm(u, axis=3).max(axis=(1, 2)))


def test_the_report_and_paraview_show_the_deformed_body(store, tmp_path):
    assert "The deformed body" in (store.path / "report.html").read_text()
    liftrom("paraview", store.path, "-p", "f=0.15", "-p", "m=1", "-o", tmp_path / "bar.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "bar.xdmf") as series:
        (points, cells), (_, data, _) = series.read_points_cells(), series.read_data(80)
    assert (len(points), cells[0].type) == (45, "quad9")
    assert data["u"] == pytest.approx(np.c_[store.snapshots(POINT).u[-1], np.zeros(45)])


def test_a_mesh_too_large_for_a_worker_is_refused_before_it_runs(tmp_path):
    settings = {"mesh.box": [[0, 1]] * 3, "mesh.cells": 6, "model.source": [0, 0, "a"], "outputs": {}}
    words = [word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    done = run_here("steel-beam", *words, "--memory-limit", "500MB", code=2, cwd=tmp_path)
    assert "too large to factor" in done.stderr and not list(tmp_path.iterdir())
