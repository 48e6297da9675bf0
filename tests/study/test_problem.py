import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from support.problems import checked

K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
Q = np.outer(np.arange(8.0), np.ones(5))
FILES = {"K": K, "M": np.eye(5), "q": Q, "t": np.arange(8.0)}


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("K", K + np.triu(K, 1), "not symmetric"),
        ("K", -K, "wrong sign"),
        ("M", np.ones((5, 5)), "singular"),
        ("M", np.eye(6), "sizes must match"),
        ("q", Q[:, :4], "nodes"),
        ("q", np.where(Q == 3, np.nan, Q), "NaN"),
        ("q", Q + 1j, "complex"),
        ("t", np.arange(8.0) % 5, "increase"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(name, values, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file, content in (FILES | {name: values}).items():
        np.save(f"{file}.npy", content)
    study = {
        "model": {"potential": "q^4"},
        "matrices": {"stiffness": "K.npy", "mass": "M.npy"},
        "snapshots": [{"q": "q.npy", "times": "t.npy"}],
        "reduce": {"ranks": [2]},
    }
    with pytest.raises(InputError, match=rf"{name}\.npy.*{cause}"):
        checked(study)


@pytest.mark.parametrize(("boundary", "extra"), [("periodic", (0, 1)), ("dirichlet", (1, 1))])
def test_boundary_nodes_are_dropped_only_if_they_obey_the_boundary(boundary, extra, tmp_path):
    inner, file = np.arange(1.0, 6), tmp_path / "q0.npy"
    study = {
        "model": {"potential": "q^4", "q0": {"file": file}},
        "grid": {"domain": [0, 1], "points": 5, "boundary": boundary},
        "time": {"step": 0.1, "end": 1},
        "reduce": {"ranks": [2]},
    }
    np.save(file, np.pad(inner, extra, "wrap" if boundary == "periodic" else "constant"))
    assert np.array_equal(make_problem(load_study(study)).start.fields["q0"], inner)
    np.save(file, np.pad(inner, extra, constant_values=7))
    with pytest.raises(InputError, match=f"(?i)q0.npy: .* nodes on an axis of 5.*{boundary}"):
        make_problem(load_study(study))
