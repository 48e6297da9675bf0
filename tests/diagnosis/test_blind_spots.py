"""Errors that a twin in the same bases cannot see, and that the study or the prediction must name."""

import re

import numpy as np
import pytest

import liftrom as library
from support.verdicts import judged, line_study, said

STRING = {"potential": "q^4/4", "q0": "sin(pi*x)"}
ON_A_STRING = {"domain": (0, 1), "points": 100, "step": 0.002, "end": 4, "save_every": 10}


@pytest.mark.parametrize(
    ("force", "k", "words"),
    [
        ({"source": "5*sin(k*pi*x)*sin(6*t)"}, 2, "the source"),
        ({"wave_speed": "1 + 0.3*sin(k*pi*x)"}, 4, "the wave speed"),
        ({"damping": "2 + 2*sin(k*pi*x)"}, 2, "the damping"),
        ({"potential": "q^4/4 + 8*sin(k*pi*x)*q^2/2"}, 2, "the potential"),
    ],
)
def test_a_force_of_a_new_shape_is_named_by_an_exported_model_too(force, k, words, run, tmp_path):
    store, _ = run(
        line_study(STRING | force, {"train": {"k": [1, 3, 5]}}, {"tolerance": 1e-3}, **ON_A_STRING)
    )
    store.rom().export(tmp_path / "rom.npz")
    rom = library.load_rom(tmp_path / "rom.npz")
    new, known = judged(rom, {"k": k}), judged(rom, {"k": 3})
    assert new.error > 0.05 and "error estimate is" in new.warnings
    assert new.estimate > new.error / 3 or f"{words} has a shape" in new.warnings
    assert known.estimate < 3e-3 and "has a shape" not in known.warnings


def test_an_end_that_only_some_runs_drive_is_named(run):
    ends = {"dirichlet": ["0.3*max(k - 1, 0)*sin(6*t)^2", "-0.3*max(k - 1, 0)*sin(6*t)^2"]}
    model = STRING | {"potential": "k*q^4/4"}
    study = line_study(model, {"train": {"k": [0.5, 1]}}, {"tolerance": 1e-3}, boundary=ends, **ON_A_STRING)
    found = judged(run(study)[0].rom(), {"k": 2})
    assert found.error > 0.05 and "the value at an end has a shape" in found.warnings


def test_a_model_with_a_mode_for_each_node_meets_its_tolerance_or_warns(run):
    fields = {
        "u": {"start": "0", "wave_speed": 100, "source": "10*sin(2*pi*f*t)*heaviside(1.5 - x)"},
        "w": {"start": "0", "wave_speed": 0},
    }
    potential = "10*(1500/2*(u - sqrt(2)*w)**2 + k3*1500/4*(u - sqrt(2)*w)**4)"
    study = line_study(
        {"potential": potential, "damping": 0.04, "fields": fields},
        {"range": {"f": [10, 45], "k3": [0, 1600]}},
        {"tolerance": 1e-2, "max_runs": 12},
        domain=(0, 5.5),
        points=5,
        boundary={"low": "dirichlet", "high": "neumann"},
        step=1e-3,
    )
    found = judged(run(study)[0].rom(), {"f": 36, "k3": 1600})
    assert found.error <= 1e-2 or "may be far too low" in found.warnings


def test_a_soliton_on_a_coarse_grid_gets_a_grid_that_would_do(run):
    study = {
        "model": {
            "equation": "schrodinger",
            "dispersion": 0.5,
            "potential": "-N^2*rho^2/2",
            "psi0": "sech(x)",
        },
        "grid": {"domain": [-8, 8], "points": 256, "boundary": "periodic"},
        "time": {"step": "pi/4000", "end": "pi/2", "save_every": 10, "step_error": False},
        "parameters": {"train": {"N": [3, 2]}},
    }
    _, verdict = run(study)
    # The worst time of this grid's run is 0.73 from the equation's solution, and the whole run 0.24.
    assert 0.24 < verdict["grid_error"] < 1 and "N=3" in said(verdict) and "order = 8" in said(verdict)
    points = re.search(r"Use points = (\d+)", said(verdict))[1]
    assert run(study, f"grid.points={points}")[1]["grid_error"] < 0.05
    assert run(study, "grid.order=8")[1]["grid_error"] < 0.05


def test_a_grid_of_spacing_one_is_no_lattice_unless_it_is_said_to_be(run):
    study = line_study({"potential": "q^4/4", "q0": "sech(x/2)"}, {}, {}, domain=(-30, 30), points=59, end=20)
    del study["reduce"], study["parameters"]
    assert "[grid] points" in said(run(study)[1])
    assert run(study, "grid.grid_error=false")[1]["warnings"] == []


@pytest.mark.parametrize("order", [1, -1])
def test_the_step_is_checked_where_it_is_worst_in_any_order(order, run):
    model, train = {"potential": "(1 - cos(q))/L^2", "q0": "sech(x/2)"}, np.linspace(0.2, 2, 6)[::order]
    times = {"step": 0.05, "save_every": 2, "scheme": "midpoint"}
    _, verdict = run(line_study(model, {"train": {"L": train.tolist()}}, {"tolerance": 0.01}, **times))
    assert verdict["step_error"] == pytest.approx(0.20, rel=0.25) and "L=0.2" in said(verdict)


def test_a_prediction_at_a_larger_step_warns(run):
    model, times = {"potential": "mu*q^4/4", "q0": "2*sech(x)"}, {"step": 0.01, "save_every": 10}
    train = {"train": {"mu": [0.5, 0.75, 1]}}
    study = line_study(model, train, {"tolerance": 1e-3}, boundary="periodic", scheme="midpoint", **times)
    rom = run(study)[0].rom()
    assert "step" in judged(rom, {"mu": 0.8}, step=0.25, save_every=1).warnings
    assert judged(rom, {"mu": 0.8}, step=0.005, save_every=20).warnings == ""


def test_outputs_far_worse_than_the_field_are_named_in_verdict_report_and_predictions(run, tmp_path):
    from liftrom.report.page import write_report

    study = line_study(
        {"potential": "mu*(1 - cos(q))", "q0": "2*sech(x)"},
        {"train": {"mu": [0.5, 0.75, 1, 1.25, 1.5]}, "test": {"mu": 0.9}},
        {"tolerance": 0.02},
        domain=(-20, 20),
        points=500,
        end=14,
    )
    study["outputs"] = {
        "far": {"value": "q", "at": [16]},
        "flux": {"value": "p*q_x", "at": [12]},
        "radiated": {"integral": "heaviside(abs(x) - 12)*(p^2 + q_x^2)/2"},
        "centre": {"value": "q", "at": [0]},
    }
    store, verdict = run(study)
    errors, true = verdict["output_errors"], store.outputs(mu=0.9)
    found = store.rom().predict(mu=0.9)
    for name in study["outputs"]:
        exact = true[name].values.ravel()
        error = np.linalg.norm(found[name].values - exact) / np.linalg.norm(exact - exact.mean())
        assert errors[name] == pytest.approx(error, rel=0.02)
        assert error / 4 < float(found[f"{name}_estimate"]) < 4 * error
        assert f"{name} by {errors[name]:.2g}" in said(verdict, "sentences")
    assert errors["far"] > 10 * verdict["worst_error"] and "far is off by" in said(verdict)
    assert f"far by {errors['far']:.2g}" in write_report(tmp_path / "store").read_text()


def test_an_estimate_is_not_far_below_the_error_of_the_nearest_training_run(run):
    model = {"potential": "1 - cos(q)", "q0": "a*sech(x)"}
    store, _ = run(line_study(model, {"train": {"a": [1, 3]}}, {"ranks": [6]}))
    errors = store.results(field="q").set_index("a").motion_error
    for a, near in ((1.05, 1), (2.9, 3)):
        assert judged(store.rom(), {"a": a}).estimate >= errors[near] / 2
