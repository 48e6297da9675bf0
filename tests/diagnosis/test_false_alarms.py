"""Good models of runs that rest, settle or repeat themselves get no warning."""

import pytest

from support.verdicts import judged, line_study, said

DRIVEN = {"potential": "1 - cos(q)", "q0": 0, "source": "A*sech(x)*sin(t)"}


def test_a_run_that_stays_at_zero_does_not_diverge(run):
    store, verdict = run(line_study(DRIVEN, {"train": {"A": [0, 0.25, 0.5]}}, {"ranks": [12]}, points=400))
    assert verdict["warnings"] == [] and "diverge" not in said(verdict, "sentences")
    assert store.results(field="q").motion_error.max() < 1e-3
    assert judged(store.rom(), {"A": 0}).warnings == ""


def test_a_range_may_begin_at_rest(run):
    study = line_study(DRIVEN, {"range": {"A": [0, 0.5]}}, {"tolerance": 0.01, "max_runs": 12}, points=400)
    store, verdict = run(study)
    assert verdict["warnings"] == [] and store.rom().rank <= 12
    assert all(judged(store.rom(), {"A": a}).error < 0.01 for a in (0.01, 0.2, 0.45))


def test_a_run_that_has_settled_is_judged_by_its_earlier_motion(run):
    model = {"potential": "mu*(1 - cos(q))", "q0": "2*sech(x)", "damping": 1, "source": "0.3*sech(x)"}
    study = line_study(model, {"train": {"mu": [1, 1.5, 2]}}, {"tolerance": 1e-3}, end=40, train_until=30)
    _, verdict = run(study)
    assert verdict["warnings"] == [] and verdict["worst_error"] < 1e-3


def test_an_estimate_does_not_follow_the_period_of_the_motion(run):
    model, train = {"potential": "mu*q^4/4", "q0": "sin(pi*x)"}, {"train": {"mu": [0.001, 0.002, 0.003]}}
    times = {"step": 0.005, "end": 64, "save_every": 20}
    rom = run(line_study(model, train, {"ranks": [1]}, domain=(0, 1), points=100, **times))[0].rom()
    first, second = (judged(rom, {"mu": 0.0015}, end=end) for end in (62, 58))
    assert first.estimate == pytest.approx(second.estimate, rel=0.3) and first.estimate < 0.01
