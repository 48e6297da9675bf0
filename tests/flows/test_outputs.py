import csv
import json
import tomllib

import numpy as np
import pytest
import scipy.io
import xarray as xr

import liftrom as library
from liftrom.flows import run_study
from liftrom.tasks import outputs as task
from support.command import REPOSITORY, items, liftrom, results, run_here
from support.models import line

SWEEP = """
model = { potential = "mu * q^4 / 4", q0 = "2 * exp(-x^2)" }
grid = { domain = [-8, 8], points = 128, boundary = "periodic" }
time = { step = 0.02, end = 2, save_every = 5 }
parameters.train.mu = { from = 0.5, to = 1, count = 3 }
parameters.test.mu = 0.6
[outputs]
centre = { value = "q", at = [0.0625] }
momentum = { integral = "mu * p^2" }
peak = { max = "abs(q)" }
"""
ONLY_OUTPUTS = ["--set", "time.keep=outputs"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("outputs") / "sweep.toml").write_text(SWEEP)
    return path


@pytest.fixture(scope="module")
def reduced(study):
    reduce = "reduce={ranks=[12], methods=['cubature']}"
    run_here(study, "--store", path := study.with_suffix(".zarr"), "--set", reduce)
    return library.open(path)


def assert_outputs_of(fields, found, mu):
    np.testing.assert_allclose(found.centre, fields.q.isel(x=[64, 65]).mean("x"), atol=1e-10)
    np.testing.assert_allclose(found.momentum, mu * (fields.p**2).sum("x") / 8, atol=1e-10)
    np.testing.assert_allclose(found.peak, abs(fields.q).max("x"), atol=1e-10)


def test_outputs_are_those_of_each_models_fields(reduced):
    full, own = reduced.outputs(), reduced.outputs("cubature", rank=12)
    assert full.peak.dims == own.peak.dims == ("point", "time") and list(full.mu) == [0.5, 0.75, 1, 0.6]
    assert_outputs_of(reduced.snapshots(mu=0.6), full.isel(point=3), 0.6)
    assert_outputs_of(reduced.fields(mu=0.6), own.isel(point=3), 0.6)
    assert reduced.outputs(mu=0.6).identical(full.isel(point=[3])) and not full.equals(own)


def test_predictions_have_them_and_a_batch_takes_all_nodes_only_if_asked(reduced, tmp_path):
    reduced.rom().export(tmp_path / "rom.npz")
    rom = library.load_rom(tmp_path / "rom.npz")
    single = rom.predict(mu=0.9)
    assert_outputs_of(single, single, 0.9)
    points = [{"mu": 0.7}, {"mu": 0.9}]
    assert {"centre", "momentum", "peak"} & set(rom.predict_many(points, probes=[0])) == {"centre"}
    assert_outputs_of(single, rom.predict_many(points, all_outputs=True).isel(point=1), 0.9)
    for name, flags in {"all": ["--probe", 0, "--all-outputs"], "fields": [], "few": ["--probe", 0]}.items():
        liftrom("predict", "rom.npz", "-p", "mu=0.7,0.9", "-o", name, "--workers", 0, *flags, cwd=tmp_path)
    for name in ("all", "fields"):
        assert_outputs_of(single, xr.open_zarr(tmp_path / name).isel(point=1), 0.9)
    assert {"centre", "momentum", "peak"} & set(xr.open_zarr(tmp_path / "few")) == {"centre"}


def test_the_command_prints_a_row_for_each_point_and_time(reduced):
    rows = list(csv.DictReader(liftrom("outputs", reduced.path, "--format", "csv").stdout.splitlines()))
    assert list(rows[0]) == ["mu", "time", "centre", "momentum", "peak"]
    assert [float(row["peak"]) for row in rows] == reduced.outputs().peak.values.ravel().tolist()
    rows = json.loads(liftrom("outputs", reduced.path, "--format", "json", "--rank", 12, "-p", "mu=1").stdout)
    assert [row["centre"] for row in rows] == reduced.outputs(rank=12, mu=1).centre[0].values.tolist()
    assert "No run has mu=7" in liftrom("outputs", reduced.path, "-p", "mu=7", code=2).stderr


def test_a_changed_output_repeats_no_run_and_is_not_stale(study, tmp_path):
    run_here(study, "--store", tmp_path)
    runs, before = items(tmp_path, "runs"), library.open(tmp_path).outputs()
    for factor, more in ((2, []), (3, ONLY_OUTPUTS)):
        run_here(study, "--store", tmp_path, "--set", f"outputs.peak.max={factor}*abs(q)", *more)
        np.testing.assert_allclose(library.open(tmp_path).outputs().peak, factor * before.peak)
    assert items(tmp_path, "runs") == runs and sum(own["seconds"] for own in facts(tmp_path)) == 0


def facts(store):
    paths = (store / name / "zarr.json" for name in items(store, "outputs"))
    return [json.loads(path.read_text())["attributes"]["facts"] for path in paths]


def test_a_sweep_that_keeps_only_outputs(study, reduced, tmp_path):
    arguments = [study, "--store", tmp_path, *ONLY_OUTPUTS]
    assert "outputs: 4" in run_here(*arguments, "--dry-run").stdout
    assert "outputs of 4 of 4 runs" in run_here(*arguments).stderr and not (tmp_path / "runs").exists()
    store = library.open(tmp_path)
    xr.testing.assert_allclose(store.outputs(), reduced.outputs())
    assert store.verdict()["step_error"] == pytest.approx(reduced.verdict()["step_error"], rel=0.02)
    assert results(tmp_path) == [] and store.results().empty and store.summary().finished["outputs"] == 4
    assert "Nothing to compute" in run_here(*arguments).stderr
    liftrom("verify", tmp_path)
    for command in ("predict", "export"):
        assert "Add [reduce]" in liftrom(command, tmp_path, cwd=tmp_path, code=2).stderr
    with pytest.raises(library.InputError, match="keeps only outputs"):
        store.snapshots(mu=1)


@pytest.mark.parametrize(("keep", "workers"), [("outputs", 0), ("snapshots", 1)])
def test_a_batch_survives_a_failing_point_and_new_points_repeat_nothing(keep, workers, study, tmp_path):
    def run(values, workers, code):
        settings = [f"time.keep={keep}", f"parameters.train.mu={values}"]
        arguments = [f"--set={setting}" for setting in settings]
        return liftrom("run", study, "--store", tmp_path, "--workers", workers, *arguments, code=code).stderr

    values = [1 + n / 32 for n in range(24)]
    message = run([*values[:4], 1e9, *values[4:]], workers, 1)
    assert "mu=1000000000" in message and "The rest is finished" in message
    assert list(library.open(tmp_path).outputs().mu) == [*values, 0.6] and len(facts(tmp_path)) < 13
    run([0.1, *values], 0, 0)
    assert (
        sum(len(own["runs"]) for own in facts(tmp_path))
        == 26
        == library.open(tmp_path).verdict()["full_runs"]
    )


def test_a_long_run_that_keeps_only_outputs_resumes(study, tmp_path, monkeypatch):
    settings = ["time={step=0.002, end=3, keep='outputs', step_error=false}", "parameters={train={mu=1}}"]
    expected = library.open(run_study(study, tmp_path / "whole", overrides=settings, workers=0)).outputs()
    save = task._Progress.save

    def interrupted(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(task, "SECONDS_AT_RISK", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(task._Progress, "save", interrupted)
        run_study(study, tmp_path / "cut", overrides=settings, workers=0)
    assert "not finished" in library.open(tmp_path / "cut").verdict()["sentences"][0]
    assert library.open(tmp_path / "cut").outputs().sizes["point"] == 0
    store = run_study(study, tmp_path / "cut", overrides=settings, workers=0)
    xr.testing.assert_allclose(library.open(store).outputs(), expected, atol=1e-10)
    assert facts(store)[0]["resumed_at"] > 0 and not list(store.glob("outputs/*/state*"))


def test_imported_runs_on_a_mesh_with_their_own_times(tmp_path):
    grid, q = line(6), np.random.default_rng(0).standard_normal((9, 6))
    scipy.io.mmwrite(tmp_path / "K.mtx", grid.stiffness_rows(slice(None)))
    np.save(tmp_path / "long.npy", q), np.save(tmp_path / "short.npy", q[:5])
    (tmp_path / "own.toml").write_text("""
        model.potential = "q^2"
        matrices.stiffness = "K.mtx"
        snapshots = [
            { q = "long.npy", p = "long.npy", times = { step = 0.1 } },
            { q = "short.npy", p = "short.npy", times = { step = 0.1 } },
        ]
        outputs = { third = { value = "q", at = [2] }, total = { integral = "p" }, least = { min = "q" } }
    """)
    run_here("own.toml", cwd=tmp_path)
    found = library.open(tmp_path / "own.zarr").outputs()
    np.testing.assert_allclose(found.to_dataarray()[:, 0], [q[:, 2], q.sum(axis=1), q.min(axis=1)])
    np.testing.assert_array_equal(found.third[1], [*q[:5, 2], *[np.nan] * 4])


def test_kinks_escape_in_the_window_and_above_the_critical_speed(tmp_path):
    study = tomllib.loads((REPOSITORY / "examples/kink-collisions.toml").read_text())
    assert study["parameters"]["train"]["v"]["count"] == 400
    escapes = {0.185: False, 0.194: True, 0.202: True, 0.21: False, 0.25: False, 0.262: True, 0.29: True}
    study["parameters"]["train"]["v"] = list(escapes)
    store = library.open(run_study(study, tmp_path, workers=0))
    assert (store.outputs().distance[:, -1] > 8).values.tolist() == list(escapes.values())
    assert not store.verdict()["warnings"]
