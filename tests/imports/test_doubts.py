"""The checks of imported runs name the true cause, and say nothing of good runs."""

import re
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from liftrom.errors import InputError
from liftrom.imports.differences import time_derivative
from support.problems import checked, snapshots

NODES, LENGTH, SPACING = 96, 30, 0.05
X, TIMES = LENGTH * (np.arange(NODES) / NODES - 0.5), SPACING * np.arange(201)
GRID = {"domain": [-15, 15], "points": NODES, "boundary": "periodic"}
BOTH = pytest.mark.parametrize("learns", [False, True], ids=["given", "learnt"])


@cache
def solved(damping=0.0, source=0.0, speed=0.0, mu=1.0, frequency=1.3):
    """q and p of sine-Gordon from 2 sech x, by a Fourier method."""
    squares = (2 * np.pi * np.fft.rfftfreq(NODES, LENGTH / NODES)) ** 2

    def rate(t, y):
        q, p = y.reshape(2, -1)
        force = source * np.sin(frequency * t) / np.cosh(X - 1) - damping * p - mu * np.sin(q)
        return np.r_[p, force - np.fft.irfft(squares * np.fft.rfft(q), NODES)]

    start = np.r_[2 / np.cosh(X), 2 * speed * np.tanh(X) / np.cosh(X)]
    y = solve_ivp(rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-9, atol=1e-11).y
    return y[:NODES].T, y[NODES:].T


def noisy(values, level):
    return values + level * values.std() * np.random.default_rng(0).standard_normal(values.shape)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(q, p=None, learns=False, times=None, **model):
    """The problem, and its warnings."""
    run = {"times": times or {"step": SPACING}}
    for name, values in {"q": q, "p": p}.items():
        if values is not None:
            np.save(name, values)
            run[name] = f"{name}.npy"
    np.save("x.npy", X)
    space = {"matrices": {"coordinates": "x.npy"}} if learns else {"grid": GRID}
    model = {"potential": "1 - cos(q)"} | model
    return checked(space | {"model": model, "snapshots": [run], "reduce": {"ranks": 2, "methods": "psd"}})


def doubts(*arguments, **options):
    problem, notes = imported(*arguments, **options)
    assert all(doubt in notes for doubt in problem.doubts)
    return "\n".join(problem.doubts)


@BOTH
@pytest.mark.parametrize(("every", "noise"), [(1, 0), (1, 1e-2), (5, 1e-2), (10, 0), (20, 1e-2)])
def test_a_good_run_raises_no_doubt(learns, every, noise):
    q, p = (noisy(field, noise)[::every] for field in solved(speed=0.7))
    start = {"q0": "2 * sech(x)", "p0": "1.4 * sech(x) * tanh(x)", "times": {"step": every * SPACING}}
    assert not doubts(q, None, learns, **start) and not doubts(q, p, learns, **start)


@pytest.mark.parametrize("every", [1, 10])
def test_a_stated_source_may_be_faster_than_the_snapshots(every):
    q = solved(0.3, 3, frequency=7)[0][::every]
    assert not doubts(q, times={"step": every * SPACING}, damping=0.3, source="3 * sin(7*t) * sech(x - 1)")


def test_finite_elements_with_a_consistent_mass_raise_no_doubt():
    shift, h = np.roll(np.eye(NODES), 1, axis=0), LENGTH / NODES
    mass, stiffness = h * (4 * np.eye(NODES) + shift + shift.T) / 6, (2 * np.eye(NODES) - shift - shift.T) / h
    gauss = np.vstack([a * np.eye(NODES) + (1 - a) * shift for a in 0.5 + np.array([-1, 1]) / 12**0.5])
    inverse = np.linalg.inv(mass)

    def rate(_, y):
        q, p = y.reshape(2, -1)
        return np.r_[p, -inverse @ (stiffness @ q + h / 2 * gauss.T @ np.sin(gauss @ q))]

    q = solve_ivp(rate, (0, 10), np.r_[2 / np.cosh(X), 0 * X], "DOP853", TIMES, rtol=1e-8).y[:NODES].T
    assert not doubts(q) and not doubts(q, learns=True)


@BOTH
@pytest.mark.parametrize(
    ("damping", "stated", "noise", "said"),
    [
        (0.01, 0, 0, "loses energy .* damping of about 0.01 "),
        (0.1, 0, 1e-2, r"loses energy .* damping of about 0\.(1|11|09\d) "),
        (1.0, 0.4, 0, "further damping of about 0.6 "),
        (0.1, 0.3, 0, "gains energy .* too large by about 0.2"),
    ],
)
def test_the_damping_that_would_fit_is_given(learns, damping, stated, noise, said):
    assert re.search(said, doubts(noisy(solved(damping)[0], noise), learns=learns, damping=stated))


@BOTH
def test_a_missing_source_is_named(learns):
    assert "source is missing" in doubts(solved(source=0.2)[0], learns=learns)
    assert not doubts(solved(source=0.2)[0], learns=learns, source="0.2 * sin(1.3*t) * sech(x - 1)")


def test_a_learnt_study_is_told_of_its_potential_and_of_a_graded_mesh():
    assert "potential were scaled by 2:" in doubts(solved(mu=2)[0], learns=True)
    x = np.sinh(np.linspace(-2, 2, 41))
    q = sum(np.cos(k * TIMES[:, None]) * np.sin(k * (x + 4) * np.pi / 8) for k in (1, 2, 3))
    np.savetxt("q.csv", np.c_[x, q.T], delimiter=",", header="x" + ",u" * len(q), comments="")
    run = {"q": "q.csv", "times": {"step": SPACING}}
    study = {"model": {"potential": 0}, "snapshots": [run], "reduce": {"ranks": 2, "methods": "psd"}}
    assert "uneven, but there is no mass" in checked(study)[1]


def test_a_wave_function_that_loses_its_norm_is_named():
    np.save("psi.npy", np.exp(1j * (X * np.pi / 15 - 1.04 * TIMES[:, None]) - 0.01 * TIMES[:, None]))
    run, model = {"psi": "psi.npy", "times": TIMES}, {"equation": "schrodinger", "potential": "rho"}
    study = {"model": model, "grid": GRID, "snapshots": [run], "reduce": {"ranks": 2, "methods": "psd"}}
    assert "loses 18% of its squared norm" in checked(study)[1]


@BOTH
def test_swapped_fields_and_momenta_are_named(learns):
    q, p = solved(speed=0.7)
    assert re.search(r"velocities are 6\d% off", doubts(q, p * LENGTH / NODES, learns))
    with pytest.raises(InputError, match="q and p are swapped"):
        imported(p, q, learns)


@BOTH
@pytest.mark.parametrize(
    ("rows", "cause"),
    [(slice(1), "first snapshot of q.npy is all zero"), (slice(-20, None), r"last 20 snapshots .* end = 9,")],
)
def test_snapshots_that_were_never_written_are_refused(learns, rows, cause):
    (q := solved()[0].copy())[rows] = 0
    with pytest.raises(InputError, match=cause):
        imported(q, learns=learns)


def test_a_run_may_grow_from_zero():
    frequency = 2 * np.sin(np.pi / NODES) * NODES / LENGTH
    q = np.sin(frequency * TIMES[:, None]) * np.sin(2 * np.pi * X / LENGTH)
    assert not doubts(q, potential=0)


@BOTH
def test_the_stated_start_is_compared_with_the_runs(learns):
    q, moving = solved()[0], solved(speed=0.7)[0]
    assert doubts(q, None, learns, q0="2.4 * sech(x)").startswith("[model] q0: it is 20% off")
    late = {"from": 0.2, "step": SPACING}
    assert "at t = 0.2. Predictions begin" in doubts(q[4:], None, learns, late, q0="2 * sech(x)")
    assert "p0: it is 0, but q.npy starts with a velocity" in doubts(moving, None, learns, q0="2 * sech(x)")
    assert "p0: it is not used without" in imported(moving, None, learns, p0="sech(x)")[1]


@pytest.mark.parametrize(
    ("spoil", "speed", "limit"),
    [
        (lambda q: noisy(q, 1e-2), 0, 0),
        (lambda q: noisy(q, 1e-2), 0.7, 0.08),
        (lambda q: (q + 2000 * np.pi).astype(np.float32), 0.7, 0.01),
    ],
)
def test_noise_does_not_spoil_a_derived_start_velocity(spoil, speed, limit):
    q, p = solved(speed=speed)
    problem, notes = imported(spoil(q))
    error = np.sqrt(np.mean((snapshots(problem)[1, 0] - p[0]) ** 2))
    assert error <= limit * p.std() and error < 1.5 * float(notes.split("to within ")[1].split()[0][:-1])
    assert error < np.sqrt(np.mean((time_derivative(spoil(q).astype(float), SPACING)[0] - p[0]) ** 2)) / 4
    assert np.array_equal(snapshots(problem, chunk=1), snapshots(problem, chunk=300))
    assert problem.runs[0].imported.key[-1] == "fitted start" != imported(q)[0].runs[0].imported.key[-1]


@pytest.mark.parametrize("overlap", [1, 7])
def test_a_restart_is_joined(overlap):
    q, numbers = solved()[0], np.r_[:90, 90 - overlap : 201]
    np.save("t.npy", TIMES[numbers])
    problem, notes = imported(q[numbers], times="t.npy")
    assert f"left out: {overlap} of" in notes and np.array_equal(snapshots(problem)[0], q)
    with pytest.raises(InputError, match="times do not increase"):
        imported(q[np.r_[:201, :overlap]], times="t.npy")
