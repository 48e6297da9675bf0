import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from support.array_files import NAMED, TWO_AXES, saved, write_v73


@pytest.mark.parametrize("name", NAMED)
def test_a_variable_is_never_guessed_from_its_name(tmp_path, name):
    NAMED[name](path := tmp_path / name, {"K": np.eye(3), "u": np.ones((3, 5))})
    for variable in (None, "k"):
        with pytest.raises(InputError, match=rf"{name}.*Set `variable` to one of: K \(3 × 3\), u \(3 × 5\)"):
            read_matrix(Source(path, variable))
    assert read_matrix(Source(path, "K")).shape == (3, 3)


def test_scalars_and_text_are_no_candidates(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": np.eye(3), "dt": 0.1, "note": "a beam"})
    assert read_matrix(Source(path)).shape == (3, 3)


@pytest.mark.parametrize("variable", ["model.fem.K", "model/fem/K", "/model/fem/K"])
def test_structs_open_by_dots_or_slashes(tmp_path, variable):
    stiffness, other = sparse.csc_array(np.eye(3)), np.eye(2)
    scipy.io.savemat(tmp_path / "5.mat", {"model": {"fem": {"K": stiffness}, "K": other, "name": "beam"}})
    write_v73(tmp_path / "73.mat", {"model/fem/K": stiffness, "model/K": other})
    for name in ("5.mat", "73.mat"):
        assert read_matrix(Source(tmp_path / name, variable)).shape == (3, 3)


def test_links_that_loop_or_dangle_do_no_harm(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"K": np.eye(3), "loop": h5py.SoftLink("/"), "lost": h5py.SoftLink("/nowhere")})
    assert read_matrix(Source(path)).shape == (3, 3)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([Marker()])
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    with pytest.raises(InputError, match=f"{name}: .*pickled"):
        read_matrix(Source(tmp_path / name if name == "a.pkl" else saved(tmp_path, name, objects)))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", TWO_AXES)
def test_a_truncated_file_says_so(tmp_path, name):
    path = saved(tmp_path, name, np.random.default_rng(0).normal(size=(20, 20)))
    largest = max(path.rglob("*"), key=lambda p: p.is_file() * p.stat().st_size) if path.is_dir() else path
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size * 5 // 8])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_matrix(Source(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "empty"),
        (b"\x01\x02\0\0\xff" * 9, "not text, nor of a format"),
        (b"# Created by Octave\n# name: K\n# type: matrix\n 1 0\n 0 1\n", "save -v7"),
    ],
)
def test_what_is_no_array_file_is_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "K.dat").write_bytes(content)
    with pytest.raises(InputError, match=rf"K\.dat.*{message}"):
        read_matrix(Source(tmp_path / "K.dat"))


def test_a_plain_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a zarr"):
        read_matrix(Source(tmp_path))
