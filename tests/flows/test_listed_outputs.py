"""Outputs at lists and lines of positions, from the study file to every place that shows them."""

import csv

import numpy as np
import pytest
import xarray as xr

import liftrom as library
from liftrom.store.catalog import read_catalog
from liftrom.store.outputs import output_keys
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from support.command import liftrom, run_here

STUDY = """
model = { potential = "mu * q^4 / 4", q0 = "2 * exp(-x^2 - 2 * (y - 0.3)^2)" }
grid = { domain = [[-5, 5], [-4, 4]], points = [24, 20], boundary = ["periodic", "dirichlet"] }
time = { step = 0.05, end = 2, step_error = false }
parameters = { train.mu = [0.5, 1.0], test.mu = 0.8 }
[outputs]
shot = { value = "q", at = { from = [3, 1], to = [-3, 0], count = 7 } }
peak = { max = "q" }
pair = { value = "mu * p + x", at = [[0.1, 0.2], [1, -1]] }
single = { value = "q", at = [1, "2/3"] }
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("listed") / "shot.toml").write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def reduced(study):
    run_here(study, "--set", "reduce={ranks=[10], methods=['cubature']}", "--store", study.parent / "s.zarr")
    return library.open(study.parent / "s.zarr")


def assert_interpolates(fields, found, mu):
    assert found.shot.dims == ("time", "shot_position") and found.single.dims == ("time",)
    np.testing.assert_allclose([found.shot_x, found.shot_y], np.linspace([3, 1], [-3, 0], 7).T)
    np.testing.assert_allclose(found.shot, fields.q.interp(x=found.shot_x, y=found.shot_y), atol=1e-10)
    pair = mu * fields.p.interp(x=found.pair_x, y=found.pair_y) + found.pair_x
    np.testing.assert_allclose(found.pair, pair, atol=1e-10)
    np.testing.assert_allclose(found.single, found.shot[:, 2], atol=1e-10)


def test_the_store_has_them_for_the_full_and_the_reduced_model(reduced):
    assert_interpolates(reduced.snapshots(mu=0.8).load(), reduced.outputs().isel(point=2), 0.8)
    assert_interpolates(reduced.fields(mu=0.8).load(), reduced.outputs("cubature").isel(point=2), 0.8)


def test_predictions_of_an_exported_model_have_them(reduced, tmp_path):
    reduced.rom().export(tmp_path / "rom.npz")
    rom = library.load_rom(tmp_path / "rom.npz")
    single = rom.predict(mu=0.9).load()
    assert_interpolates(single, single, 0.9)
    assert_interpolates(single, rom.predict_many([{"mu": 0.7}, {"mu": 0.9}]).isel(point=1), 0.9)
    for name, flags in {"probed": ["--probe", "0,0"], "fields": []}.items():
        liftrom("predict", "rom.npz", "-p", "mu=0.7,0.9", "-o", name, "--workers", 0, *flags, cwd=tmp_path)
        assert_interpolates(single, xr.open_zarr(tmp_path / name).isel(point=1).load(), 0.9)


def test_the_command_prints_a_column_for_each_position(reduced):
    rows = list(csv.DictReader(liftrom("outputs", reduced.path).stdout.splitlines()))
    shot = [f"shot[{place}]" for place in range(7)]
    assert list(rows[0]) == ["mu", "time", *shot, "peak", "pair[0]", "pair[1]", "single"]
    printed = [[float(row[column]) for column in shot] for row in rows]
    np.testing.assert_array_equal(printed, reduced.outputs().shot.values.reshape(-1, 7))


def test_a_sweep_that_keeps_only_outputs_and_both_reports(study, reduced, tmp_path):
    run_here(study, "--store", tmp_path, "--set", "time.keep=outputs")
    xr.testing.assert_allclose(library.open(tmp_path).outputs(), reduced.outputs())
    for store in (tmp_path, reduced.path):
        liftrom("report", store, "-o", tmp_path / "page.html")
        assert "The output shot at its 7 positions" in (tmp_path / "page.html").read_text()


def test_a_position_has_one_key_whether_or_not_it_is_in_a_list(reduced):
    keys = output_keys(read_catalog(reduced.path))
    assert keys[0] != keys[1]
    catalog = read_catalog(reduced.path)
    del catalog.outputs[0]["place"]
    assert output_keys(catalog) == keys


def outputs_of(at, domain=(0, 1), **more):
    study = {
        "model": {"potential": "q**2", "q0": "0"},
        "grid": {"domain": list(domain), "points": 8, "boundary": "neumann"},
        "time": {"step": 0.01, "end": 1},
        "outputs": {"o": {"value": "q", "at": at}, **more},
    }
    return [(output.at, output.place) for output in make_problem(load_study(study, ())).outputs]


def test_with_one_axis_plain_numbers_are_positions():
    listed = [((0,), 0), ((0.5,), 1), ((1,), 2)]
    assert outputs_of([0, "1/2", 1]) == outputs_of({"from": 0, "to": 1, "count": 3}) == listed
    assert outputs_of([0.5]) == [((0.5,), None)] and outputs_of([[0.5]]) == [((0.5,), 0)]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([[0], [2]], r"o.at: position #2: x = 2 is outside"),
        ([[0, 1]], r"o.at: position #1: it has 2 numbers"),
        ([[0], 1], r"o.at: .*mixes numbers and lists"),
        ([[0], []], r"o.at: the list is empty"),
        ([[[0]]], r"o.at: .*is not a number"),
        ([0.5] * 2001, r"o.at: .*limit is 2,000"),
        ({"from": 0, "to": 1}, r"o.at.count: missing"),
        ({"from": 0, "to": 1, "count": 1}, r"o.at.count: .*2 or more"),
        ({"from": 0, "to": 1, "count": 10**12}, r"o.at: .*limit is 2,000"),
        ({"from": 0, "to": 1, "cont": 3}, r"o.at.cont: .*'count'"),
        ({"from": 0, "to": [1, 1], "count": 3}, r"o.at.to: it has 2 numbers"),
        ({"from": 0, "to": 0, "count": 3}, r"o.at.to: .*same position"),
    ],
)
def test_bad_positions_are_refused(at, message):
    with pytest.raises(library.InputError, match=message):
        outputs_of(at)


def test_the_names_of_the_positions_must_be_free():
    with pytest.raises(library.InputError, match="need the name o_x"):
        outputs_of([0, 1], o_x={"max": "q"})
