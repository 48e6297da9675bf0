"""Studies that once misled, and what the verdict says of them."""

import re
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import liftrom as library
from liftrom.flows.formatting import markdown_results
from liftrom.solvers import full_order
from liftrom.store.catalog import read_catalog
from support.command import liftrom, run_here
from support.equations import stored
from support.verdicts import said

PULSE = {
    "model": {"potential": "1 - cos(q)", "q0": "0.3 * exp(-(x - s)**2)"},
    "grid": {"domain": [-20, 20], "points": 400, "boundary": "periodic"},
    "time": {"step": 0.02, "end": 6, "save_every": 4},
    "parameters": {"train": {"s": [-0.2, 0, 0.2]}, "test": {"s": 0.1}},
    "reduce": {"tolerance": 0.01, "max_rank": 28},
}
KINK = {
    "model": {"potential": "(q**2 - 1)**2 / 2", "q0": "tanh(x)"},
    "grid": {"domain": [-15, 15], "points": 300, "boundary": "dirichlet"},
    "time": {"step": 0.02, "end": 1, "step_error": False},
}
BALANCED = "reduce.basis=balanced"


def test_a_good_study_gets_its_figures_and_no_warning(run):
    store, verdict = run(PULSE)
    rows = store.results(field="q")
    assert verdict["warnings"] == [] and verdict["full_runs"] == 4
    assert "too low" not in said(verdict, "sentences")
    assert verdict["worst_error"] == rows[rows.regime == "test"].motion_error.max() < 0.01
    train = rows[rows.regime == "train"]
    stepping = train.fom_seconds.mean() / train.online_seconds.mean()
    assert verdict["stepping_speed_up"] == pytest.approx(stepping) and verdict["single_speed_up"] > 0
    assert (verdict["break_even"] or np.inf) > 3 and store.rom(**verdict["model"]).rank == rows["rank"][0]
    assert all(words in said(verdict, "sentences") for words in ("midpoint scheme", "unseen", "limited by"))
    assert run(PULSE, "model.potential=101 - cos(q)")[1]["warnings"] == []


def test_an_offset_does_not_flatter_and_the_balanced_basis_ignores_it(run):
    shifted = "model.q0=2*pi + 0.3 * exp(-(x - s)**2)"
    store, verdict = run(PULSE, shifted)
    assert store.results(regime="train", field="q").motion_error.mean() <= 0.01
    assert 'basis = "balanced"' in said(verdict)
    here, there = run(PULSE, BALANCED)[1], run(PULSE, BALANCED, shifted)[1]
    assert here["model"] == there["model"] and here["warnings"] == there["warnings"] == []
    assert here["worst_error"] == pytest.approx(there["worst_error"], rel=0.01)


def test_picoseconds_get_the_balanced_basis_named_and_then_the_error_of_any_units(run):
    def junction(length, time):
        return {
            "model": {
                "potential": f"(1 - cos(q)) / {time}**2",
                "wave_speed": length / time,
                "q0": f"4 * atan(exp(x / {length})) + 0.5 * sech(x / {length} - 5)",
            },
            "grid": {"domain": [-20 * length, 20 * length], "points": 400, "boundary": "neumann"},
            "time": {"step": 0.02 * time, "end": 10 * time, "save_every": 5},
            "reduce": {"ranks": [16], "methods": ["lifted", "psd"]},
        }

    assert 'basis = "balanced"' in said(run(junction(1e-5, 1e-12))[1])
    errors = []
    for units in ((1e-5, 1e-12), (1, 1)):
        store, verdict = run(junction(*units), BALANCED)
        errors.append([*store.results(field="q").motion_error, verdict["step_error"]])
        assert verdict["warnings"] == [] and "no unseen data" in said(verdict, "sentences")
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize(
    ("boundary", "start", "words"),
    [
        ("'dirichlet'", "tanh(x)", ["low end, x = -15", "starts at -1", "held at 0", "dirichlet = [-1"]),
        ("{dirichlet=[-1, 0.5]}", "tanh(x)", ["high end, x = 15", "starts at 1", "held at 0.5"]),
        ("'periodic'", "tanh(x)", ["has gained 2", "is to gain 0", "periodic = 2"]),
        ("'neumann'", "x/15", ["slope of 0.0667", "given 0"]),
        ("{dirichlet=[-1, 1]}", "tanh(x)", []),
        ("{periodic=2}", "tanh(x)", []),
        ("'neumann'", "tanh(x)", []),
        ("{dirichlet=['exp(-4*(t - 2)^2)', 0]}", "0", []),
        ("'dirichlet'", "sin(pi*x)", []),
    ],
)
def test_a_start_that_contradicts_its_ends(boundary, start, words, run):
    text = said(run(KINK, f"grid.boundary={boundary}", f"model.q0={start}")[1])
    assert all(word in text for word in words) and bool(text) == bool(words)


def test_a_grid_that_is_too_coarse_but_not_a_lattice(run):
    coarse = ["grid={domain=[-15, 15], points=30, boundary='periodic'}", "model.q0=1 + 0.1*exp(-x^2)"]
    assert "does not resolve q" in said(run(KINK, *coarse)[1])
    assert "does not resolve q" in said(run(KINK, *coarse, "model.potential=q_x^4")[1])
    for potential in ("q^4", "q_x^2/2 + q_x^4"):
        verdict = run(KINK, *coarse, "model.wave_speed=0", f"model.potential={potential}")[1]
        assert verdict["warnings"] == [] and verdict["grid_error"] is None
    assert run(KINK, *coarse, "grid.grid_error=false")[1]["warnings"] == []


def test_a_test_point_that_misses_the_tolerance(run):
    changes = ["model={potential='q^2/2', q0='exp(-(x - s)^2)'}", "time={step=0.02, end=4}"]
    store, verdict = run(PULSE, *changes, "parameters={train={s=[-6, 0, 6]}, test={s=3}}")
    assert "tolerance of 0.01" in said(verdict) and "s=3" in said(verdict) and verdict["worst_error"] > 0.5
    assert "limited by the training runs" in said(verdict, "sentences")
    with pytest.warns(library.LiftromWarning, match="error estimate"):
        assert store.rom().predict(s=3).error_estimate > 0.25


def test_kink_collisions_are_doubted_where_they_are_wrong(run):
    left, right = (f"(x {sign} 5)/sqrt(1 - v**2)" for sign in "+-")
    store, verdict = run(
        KINK,
        f"model.q0=tanh({left}) - tanh({right}) - 1",
        f"model.p0=-v/sqrt(1 - v**2) * (sech({left})**2 + sech({right})**2)",
        "grid={domain=[-40, 40], points=800, boundary='periodic'}",
        "time={step=0.02, end=70, save_every=10}",
        "parameters={train={v=[0.18, 0.22, 0.26, 0.30]}, test={v=[0.2, 0.24, 0.28]}}",
        "reduce.ranks=[40]",
    )
    (unseen,) = (text for text in verdict["warnings"] if "unseen" in text)
    assert (
        set(re.findall(r"for v=([\d.]*\d)", unseen)) == {"0.2", "0.24"} and "sweep the full model" in unseen
    )
    rom = store.rom()
    for speed in (0.2, 0.24):
        with pytest.warns(library.LiftromWarning, match="error estimate"):
            rom.predict(v=speed)
    with warnings.catch_warnings(action="error"):
        rom.predict(v=0.28)


def test_a_contact_runs(run):
    _, verdict = run(
        {
            "model": {"potential": "200 * max(-q - 0.3, 0)**2.5", "q0": "sin(pi*x)"},
            "grid": {"domain": [0, 1], "points": 200, "boundary": "dirichlet"},
            "time": {"step": 0.001, "end": 4, "save_every": 5},
            "reduce": {"ranks": [12]},
        }
    )
    assert verdict["model"]["method"] == "cubature" and verdict["warnings"] == []


def test_the_papers_step_dwarfs_the_reduced_models_error_and_the_advice_holds(run):
    smaller = ["parameters={train={mu=1}}", "reduce={ranks=[26], methods=['cubature']}"]
    smaller.append("grid.grid_error=false")  # The paper's grid is coarse too.
    _, verdict = run("klein-gordon-2d", *smaller)
    assert verdict["step_error"] == pytest.approx(0.125, rel=0.05)
    assert "limited by the step" in said(verdict, "sentences")
    step, every, promised = re.search(
        r"dwarfs.* step = (\S+) with save_every = (\d+), for an error of about (\S+)\.", said(verdict)
    ).groups()
    _, verdict = run("klein-gordon-2d", *smaller, f"time.step={step}", f"time.save_every={every}")
    assert verdict["step_error"] < 1.5 * float(promised) and verdict["warnings"] == []
    assert run("klein-gordon-2d", *smaller, "time.step_error=false")[1]["step_error"] is None


def test_a_twin_without_further_directions(run):
    study = KINK | {"model": {"potential": "q**2", "q0": "cos(pi*x/30)"}, "reduce": {"ranks": [1]}}
    assert "too few for a twin" in said(run(study)[1])


def test_ranges_say_what_was_reached_and_where_it_is_worst(run):
    search = ["parameters={range={s=[-8, 8]}}", "time.end=4", "reduce.max_runs=3"]
    _, verdict = run(PULSE, *search)
    assert re.search(r"reached max_runs.*worst for s=", said(verdict, "sentences"))
    assert "Raise [reduce] max_runs" in said(verdict) and verdict["worst_error"] > 0.01


def test_imported_runs_name_their_scheme_and_their_fit(run, tmp_path):
    one = ["parameters={train={s=0}}", "time={step=0.05, end=6, scheme='leapfrog'}"]
    np.save(tmp_path / "q.npy", run(PULSE, *one)[0].snapshots().q.values)
    imported = {
        "model": {"potential": "1 - cos(q)"},
        "grid": PULSE["grid"],
        "snapshots": [{"q": str(tmp_path / "q.npy"), "times": {"step": 0.05}}],
        "reduce": {"ranks": [12], "methods": ["cubature"]},
    }
    verdict = run(imported)[1]
    assert "leapfrog was kept" in said(verdict, "sentences")
    assert verdict["step_error"] is verdict["speed_up"] is verdict["break_even"] is None
    assert "learnt from the snapshots" in said(run(imported, "reduce.learn=true")[1], "sentences")


def test_an_estimate_that_the_studys_own_runs_refute_is_said_to_be_low(run):
    """The start misses its ends by 1e-5. The ripple from there stiffens the modes of model and twin alike."""
    start = "model.fields.v.start='(1 + excess) * sqrt(1 - s**2) * sech(s*x)'"
    store, verdict = run("two-fields", start, "reduce.ranks=26", "time.step_error=false")
    rows = store.results(field=["u", "v"]).groupby("excess")[["motion_error", "error_estimate"]].max()
    factor = (rows.motion_error / rows.error_estimate).max()
    assert factor > 3 and f"error_estimate is {factor:.1f} times too low" in said(verdict, "sentences")


@pytest.mark.parametrize(("speed_up", "rank"), [(1.9, 12), (2.1, 24)])
def test_a_better_model_that_is_passed_over_for_its_speed_is_named(speed_up, rank, run, monkeypatch):
    speed_ups = property(lambda model: {12: 5, 24: speed_up}[model.rom.rank])
    monkeypatch.setattr("liftrom.diagnosis.ranking.Standing.speed_up", speed_ups)
    monkeypatch.setattr("liftrom.diagnosis.verdict._break_even", lambda catalog, model: 7)
    store, verdict = run(PULSE, "reduce={ranks=[12, 24], methods=['cubature']}", "time.step_error=false")
    error = store.results(field="q", rank=24).motion_error.max()
    assert verdict["model"]["rank"] == rank
    named = f"rank 24 with 96 sites, at {error:.2g}, but it saves too little time"
    assert (named in said(verdict, "sentences")) == (rank == 12)


def test_every_run_ends_in_the_verdict_and_prefect_gets_it_as_text(small_study, store):
    done, verdict = run_here(small_study, "--store", store), library.open(store).verdict()
    assert "Nothing to compute" in done.stderr and "test_motion_error" in done.stdout
    assert all(done.stderr.count(text) == 1 for text in verdict["sentences"] + verdict["warnings"])
    page = markdown_results(read_catalog(store))
    assert "worst error on unseen data" in page and "test motion error" in page and "<script" not in page


def test_a_released_store_has_a_verdict_that_needs_no_heavy_library(small_store, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "store/format-1/store.zip", tmp_path)
    verdict = library.open(tmp_path).verdict()
    assert verdict["step_error"] is None and "predates motion_error" in said(verdict, "sentences")
    assert "has no outputs" in liftrom("outputs", tmp_path, code=2).stderr
    script = """import sys; sys.modules.update(sympy=None, numba=None)
from liftrom.diagnosis import verdict
from liftrom.store import catalog
verdict.verdict(catalog.read_catalog(sys.argv[1]))"""
    subprocess.run([sys.executable, "-c", script, small_store], check=True)


def test_the_room_for_a_runs_snapshots_is_no_part_of_what_a_prediction_saves(monkeypatch):
    waited, room, clock = [], full_order._room, time.thread_time
    monkeypatch.setattr(time, "thread_time", lambda: clock() + sum(waited))
    monkeypatch.setattr(full_order, "_room", lambda *shape: waited.append(1e6) or room(*shape))
    study = {
        "model": {"potential": "mu*q^4", "q0": "sech(x)"},
        "grid": {"domain": [-8, 8], "points": 40, "boundary": "periodic", "grid_error": False},
        "time": {"step": 0.05, "end": 1, "step_error": False},
        "parameters": {"train": {"mu": [1, 1.5, 2]}},
        "reduce": {"ranks": [6], "methods": ["cubature"]},
    }
    with stored(study) as store:
        catalog = read_catalog(store.path)
        assert (
            len(waited) >= 3 and catalog.item(catalog.roms[0].appraisal).facts["full_seconds"]["batch"] < 1e5
        )
