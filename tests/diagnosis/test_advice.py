"""Each piece of advice is followed, and the error that it was given for falls."""

import re

import numpy as np
import pytest

from support.verdicts import line_study, said

BREATHER = {"potential": "1 - cos(q)", "q0": "a*sech(x)"}
PULSE = {"potential": "q^4/4", "q0": "exp(-(x - a)^2)"}
NEAR = {"train": {"a": [2.6, 3, 3.4]}, "test": {"a": 3.2}}
UNCHECKED = ("time.step_error=false", "grid.grid_error=false")


ADVICE = {
    "ranks": (
        line_study(BREATHER, NEAR, {"ranks": [5]}),
        r"Raise \[reduce\] ranks to (\d+)",
        "reduce.ranks=[{}]",
    ),
    "sites": (
        line_study(BREATHER | {"potential": "q^4/4"}, NEAR, {"ranks": [24], "cubature_factors": [1]}, end=6),
        r"Raise \[reduce\] cubature_factors to (\d+)",
        "reduce.cubature_factors=[{}]",
    ),
    "a run": (
        line_study(PULSE, {"train": {"a": [-3, -2.5]}, "test": {"a": 3}}, {"ranks": [20]}, end=2),
        r"Add a training run near a=([\d.]*\d)",
        "parameters.train.a=[-3, -2.5, {} ]",
    ),
    "later times": (
        line_study(PULSE, {"train": {"a": [0, 0.1]}}, {"ranks": [14]}, end=7, train_until=2),
        r"Raise \[time\] (train_until)",
        "time.{}=6",
    ),
    "max_rank": (
        line_study(BREATHER, {"range": {"a": [2, 3]}}, {"tolerance": 1e-3, "max_rank": 6}),
        r"Raise \[reduce\] (max_rank)",
        "reduce.{}=12",
    ),
    "max_runs": (
        line_study(PULSE, {"range": {"a": [-7, 7]}}, {"tolerance": 1e-2, "max_runs": 3}, end=1),
        r"Raise \[reduce\] (max_runs)",
        "reduce.{}=12",
    ),
    "tolerance": (
        line_study(BREATHER, NEAR, {"tolerance": 0.05}),
        r"A lower \[reduce\] (tolerance)",
        "reduce.{}=0.01",
    ),
    "step": (
        line_study(
            {"potential": "q^4/4", "q0": "a*sech(x)"},
            NEAR,
            {"ranks": [40]},
            points=60,
            scheme="midpoint",
            step=0.1,
            save_every=1,
            end=4,
        ),
        r"(Halve) \[time\] step, and double save_every",
        "time={{step=0.05, save_every=2, end=4, step_error=false}}",
    ),
    "basis": (
        line_study(
            {"potential": "1e8*(1 - cos(q))", "wave_speed": 1e4, "q0": "a*sech(x)"},
            NEAR,
            {"ranks": [6], "basis": "plain"},
            step=2e-6,
            end=1e-3,
        ),
        r'Set \[reduce\] basis = "(\w+)"',
        "reduce.basis={}",
    ),
}


@pytest.mark.parametrize("kind", ADVICE)
def test_following_the_advice_lowers_the_error(kind, run):
    study, pattern, change = ADVICE[kind]
    _, before = run(study, *UNCHECKED)
    found = re.search(pattern, said(before, "sentences") + said(before))
    assert found, said(before, "sentences")
    # A run near the test point, and not on it, so that the point stays unseen.
    value = float(found[1]) - 0.2 if kind == "a run" else found[1]
    _, after = run(study, *UNCHECKED, change.format(value))
    assert after["worst_error"] < 0.7 * before["worst_error"]


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
def test_imported_runs_get_their_solvers_step(run, tmp_path):
    study = line_study(BREATHER, {"train": {"a": 3}}, {"ranks": [16]}, save_every=10, scheme="midpoint")
    snapshots = run(study, *UNCHECKED)[0].snapshots(a=3)
    for name in "qp":
        np.save(tmp_path / f"{name}.npy", snapshots[name].values)
    files = {name: str(tmp_path / f"{name}.npy") for name in "qp"}
    study = {key: study[key] for key in ("grid", "reduce")} | {
        "model": {"potential": BREATHER["potential"]},
        "snapshots": [files | {"times": {"step": 0.2}}],
    }
    store, verdict = run(study)
    before = store.results(field="q").motion_error.max()
    assert "far above its projection error" in said(verdict) and "your solver's step" in said(verdict)
    store, verdict = run(study, "time.step=0.02")
    assert store.results(field="q").motion_error.max() < before / 5 and verdict["warnings"] == []


def test_the_grid_and_step_that_are_named_give_the_error_that_is_promised(run):
    study = line_study(PULSE, {"train": {"a": 0}}, {}, points=50, step=0.1, save_every=1)
    del study["reduce"]
    pattern = r"points = (\d+) and step = (\S+) with save_every = (\d+), for an error of about ([\d.]*\d)"
    points, step, every, promised = re.search(pattern, said(run(study)[1])).groups()
    _, after = run(study, f"grid.points={points}", f"time.step={step}", f"time.save_every={every}")
    assert after["grid_error"] < 2 * float(promised) and after["warnings"] == []


def test_a_model_is_recommended_only_if_its_whole_calls_are_faster(run, monkeypatch, tmp_path):
    study = line_study(BREATHER, NEAR, {"ranks": [16]})
    for seconds, pays in ((1e-6, True), (10.0, False)):
        times = {"single": 4 * seconds, "batch": seconds}
        monkeypatch.setattr("liftrom.tasks.appraisals._call_seconds", lambda _, times=times: times)
        store, verdict = run(study, *UNCHECKED, f"reduce.ranks=[{16 + pays}]")
        full = np.median(store.results().fom_seconds)
        assert verdict["speed_up"] == pytest.approx(4 * verdict["single_speed_up"])
        assert full / 2 < verdict["speed_up"] * seconds < 20 * full
        assert (verdict["break_even"] is not None) == pays == verdict["sentences"][0].startswith("Use")
        assert ("sweep the full model" in said(verdict, "sentences")) != pays
