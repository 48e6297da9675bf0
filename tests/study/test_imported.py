import h5py
import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.source import Source, content_hash
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from support.problems import checked, snapshots

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")

X, T = np.arange(16) * np.pi / 8, np.arange(30) / 10
OMEGA = 2 * np.sin(np.pi / 16) / (np.pi / 8)
LINE = {"domain": [0, "2*pi"], "points": 16, "boundary": "periodic"}


def wave(times):
    """q and p of a travelling wave, which solves the grid's equation."""
    phase = X - OMEGA * times[:, None]
    return np.array([np.sin(phase), -OMEGA * np.cos(phase)])


def study(grid=LINE, model=None, **run):
    return {
        "model": model or {"potential": 0},
        "grid": grid,
        "snapshots": [run],
        "reduce": {"ranks": 2, "methods": "psd"},
    }


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_stacked_indexed_and_numbered_files_are_one_run():
    q, p = wave(T)
    np.save("state.npy", np.hstack([q, p]))
    np.save("fields.npy", np.stack([p, q, q], axis=-1))
    for number, fields in enumerate(zip(q, p, strict=True)):
        np.savez(f"step{number}.npz", q=fields[0], p=fields[1])
    for files in (
        {"state": "state.npy"},
        {"file": "fields.npy", "index": 1, "p": {"file": "fields.npy", "index": 0}},
        {name: {"file": "step*.npz", "variable": name} for name in "qp"},
    ):
        problem, notes = checked(study(times={"step": 0.1}, **files))
        assert np.array_equal(snapshots(problem), wave(T)) and not notes


def test_the_times_are_the_files_own_unless_the_study_gives_some():
    np.savetxt("q.csv", np.c_[T + 5, wave(T)[0]], delimiter=",", header="t" + ",u" * 16, comments="")
    np.save("q.npy", wave(T)[0])
    assert checked(study(q="q.csv"), "time.step=0.02")[0].runs[0].timeline.times == pytest.approx(T + 5)
    assert checked(study(q="q.csv", times={"step": 0.1}))[0].runs[0].timeline.times == pytest.approx(T)
    with pytest.raises(InputError, match=r"\[snapshots #1\] times: missing"):
        checked(study(q="q.npy"))


@pytest.mark.parametrize("seed", range(3))
def test_uneven_times_are_resampled_within_the_stated_error(seed):
    times = np.cumsum([0, 1e-9, 1e-7, 1e-4, *np.random.default_rng(seed).uniform(0.1, 0.6, 30)])
    np.save("y.npy", np.hstack(wave(times)))
    problem, notes = checked(study(state="y.npy", times=times))
    error = abs(snapshots(problem) - wave(problem.runs[0].timeline.times)).std() / wave(times).std()
    assert error < float(notes.split("error is about ")[1].split()[0]) < 1e-3
    np.testing.assert_allclose(snapshots(problem, chunk=1), snapshots(problem, chunk=99), atol=1e-14)


def test_a_short_last_step_is_left_out():
    np.save("y.npy", np.hstack(wave(times := np.r_[T, 2.93])))
    problem, notes = checked(study(state="y.npy", times=times))
    assert "last step" in notes and np.array_equal(snapshots(problem), wave(T))


def test_coupled_fields_are_named_and_lacking_velocities_derived():
    q, p = wave(T)
    for name, values in {"u": q, "V": 2 * q, "V_t": 2 * p}.items():
        np.save(name, values)
    model = {"potential": 0, "fields": {"u": {}, "V": {}}}
    problem, notes = checked(study(LINE, model, u="u.npy", V="V.npy", V_t="V_t.npy", times=T))
    np.testing.assert_allclose(snapshots(problem), [q, 2 * q, p, 2 * p], atol=1e-4)
    assert "u_t: " in notes and "solve" not in notes


def test_schrodinger_is_imported_and_checked():
    psi = np.exp(1j * (X - (OMEGA**2 + 1) * T[:, None]))
    tables = study(LINE, {"equation": "schrodinger", "potential": "rho^2 / 2"}, psi="psi.npy", times=T)
    np.save("psi.npy", psi)
    problem, notes = checked(tables)
    assert np.array_equal(snapshots(problem), [psi.real, psi.imag]) and not notes
    np.save("psi.npy", psi.conj())
    with pytest.raises(InputError, match="conjugate"):
        checked(tables)


@pytest.mark.parametrize(
    ("boundary", "pad", "ends"),
    [
        ({"low": "neumann", "high": {"dirichlet": "2 + t"}}, (0, 1), lambda q: 2 + T),
        ({"periodic": 3}, (0, 1), lambda q: q[:, 0] + 3),
        ({"low": {"dirichlet": "A"}, "high": "neumann"}, (1, 0), lambda q: 4),
    ],
)
def test_boundary_nodes_obey_any_kind_of_end(boundary, pad, ends):
    q = wave(T)[0]
    whole = np.pad(q, [(0, 0), pad])
    tables = study(LINE | {"boundary": boundary}, q="q.npy", times=T, parameters={"A": 4})
    np.save("q.npy", whole)
    with pytest.raises(InputError, match="17 nodes on an axis of 16"):
        checked(tables)
    whole[:, -pad[1]] = ends(q)
    np.save("q.npy", whole)
    assert np.array_equal(snapshots(make_problem(load_study(tables)))[0], q)


def test_positions_order_the_nodes_or_are_warned_of():
    q, order = wave(T)[0], np.random.default_rng(0).permutation(16)
    for shift, said in ((0, False), (1, True)):
        np.savetxt("q.csv", np.c_[X + shift, q.T][order], delimiter=",", header="x" + ",u" * 30, comments="")
        problem, notes = checked(study(q="q.csv", times=T))
        assert np.array_equal(snapshots(problem)[0], q) and ("its x runs from" in notes) == said
    np.save("x.npy", X + 1)
    tables = study(None, q="q.csv", times=T) | {"matrices": {"coordinates": "x.npy"}}
    assert np.array_equal(snapshots(checked(tables)[0])[0], q)


@pytest.mark.parametrize(("labels", "stale"), [("time x y", False), ("time y x", True)])
def test_a_key_changes_only_where_labels_change_the_reading(labels, stale, tmp_path):
    with h5py.File("run.h5", "w") as file:
        file["u"] = np.ones((30, 4, 4))
        for dimension, label in zip(file["u"].dims, labels.split(), strict=True):
            dimension.label = label
    problem, _ = checked(study(LINE | {"domain": [[0, 1], [0, 2]], "points": 4}, q="run.h5", times=T))
    assert (problem.runs[0].imported.key != [content_hash(Source(tmp_path / "run.h5")), None]) == stale
