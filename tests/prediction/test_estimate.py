import json
import warnings

import numpy as np
import pytest
import xarray as xr

import liftrom as library
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare
from support.command import liftrom
from support.equations import KINDS, stored


def test_single_batched_and_exported_estimates_agree_and_may_be_skipped(small_store, tmp_path):
    (rom := library.open(small_store).rom(rank=6)).export(tmp_path / "rom.npz")
    points = [{"mu": mu} for mu in (0.5, 0.6, 0.7, 0.8, 0.9)]
    with warnings.catch_warnings(action="ignore"):
        single = [rom.predict(point).error_estimate for point in points]
        batched = library.load_rom(tmp_path / "rom.npz").predict_many(points, probes=[(0, 0)]).error_estimate
    np.testing.assert_allclose(batched, single, rtol=1e-8)
    (row,) = (
        library.open(small_store).results(integrator="conserving", rank=6, mu=0.8, field="q").itertuples()
    )
    assert row.error_estimate == pytest.approx(single[3]) and np.isnan(
        rom.predict(mu=0.8, estimate=False).error_estimate
    )


def test_check_gives_the_true_error_where_the_estimate_is_largest(small_store, tmp_path):
    def checked(count):
        arguments = [
            "--rank",
            6,
            "-p",
            "mu=0.8,1",
            "--probe",
            "0,0",
            "--format",
            "json",
            "-o",
            tmp_path / str(count),
        ]
        return json.loads(liftrom("predict", small_store, *arguments, "--check", count).stdout)

    smaller, larger = sorted(checked(1), key=lambda row: row["error_estimate"])
    assert smaller["motion_error"] is None and larger["motion_error"] > 0
    true = (
        library.open(small_store)
        .results(integrator="conserving", rank=6, mu=0.8, field="q")
        .motion_error.item()
    )
    assert (
        checked(2)[0]["motion_error"]
        == pytest.approx(true)
        == float(xr.open_zarr(tmp_path / "2").motion_error[0])
    )


def test_a_missed_velocity_raises_the_estimate_and_a_field_at_rest_does_not():
    study = KINDS["two fields"] | {"reduce": {"ranks": [12], "methods": ["cubature"]}}
    study["model"] = {
        "potential": "(u^2 + v^2)^2",
        "fields": {"u": {"start": "a*sech(x)"}, "v": {"start": 0}},
    }
    with stored(study) as store:
        assert store.results(field="v").motion_error.isna().all()
        rom = store.rom()
    with warnings.catch_warnings(action="error"):
        assert rom.predict(a=1).error_estimate < 0.01
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert rom.predict(a=1, u_t0="sech(3*(x - 7))").error_estimate > 0.1
    assert any("error estimate" in str(warning.message) for warning in caught)


def test_a_moving_load_is_not_followed_silently_beyond_the_study():
    with stored(KINDS["moving source"] | {"reduce": {"ranks": [8], "methods": ["cubature"]}}) as store:
        rom = store.rom()
    with warnings.catch_warnings(record=True, action="always") as caught:
        rom.predict(a=1, end=4)
    assert any("known only up to t = 3" in str(warning.message) for warning in caught)


def test_a_kink_that_runs_off_the_trained_ground_gets_a_warning_though_the_twin_stalls_too():
    study = KINDS["junction"] | {"reduce": {"ranks": [16], "methods": ["cubature"]}}
    study["time"] = {"step": 0.02, "end": 8, "save_every": 5, "step_error": False}
    with stored(study) as store:
        rom = store.rom()
    with warnings.catch_warnings(action="error"):
        rom.predict(a=1)
    with pytest.warns(library.LiftromWarning, match="can be ten times too low"):
        rom.predict(a=1, end=14)
    assert true_motion_error(prepare(rom._trained, [{"a": 1}], {}, 14, None, None), {"a": 1}) > 0.2
