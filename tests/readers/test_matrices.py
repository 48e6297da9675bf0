import gzip

import h5py
import numpy as np
import pytest
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from support.array_files import NAMED, TWO_AXES, saved, write_hdf5

# Unsymmetric, so that a transposed reading shows.
MATRIX = np.array([[2.0, -1, 0], [0, 2.5, -3], [4, 0, 1]])


@pytest.mark.parametrize("name", TWO_AXES)
def test_every_format_gives_the_matrix(tmp_path, name):
    matrix = read_matrix(Source(saved(tmp_path, name, MATRIX)))
    assert isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64
    assert (matrix.toarray() == MATRIX).all()


def test_the_content_decides_the_format(tmp_path):
    (path := tmp_path / "K").write_bytes(gzip.compress(saved(tmp_path, "sparse.mtx", MATRIX).read_bytes()))
    assert (read_matrix(Source(path)).toarray() == MATRIX).all()


@pytest.mark.parametrize("name", TWO_AXES)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (MATRIX[:2], "2 × 3, but a square"),
        (MATRIX * (1 + 1j), "complex"),
        (np.where(MATRIX == 4, np.nan, MATRIX), r"entry \(3, 1\).*NaN"),
    ],
)
def test_a_bad_matrix_names_the_file_and_the_cause(tmp_path, name, values, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_matrix(Source(saved(tmp_path, name, values)))


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize(("spelling", "base"), [("I J V", 1.0), ("row col data", 0)])
def test_triplets_count_from_zero_or_one_and_repeats_add_up(tmp_path, name, spelling, base):
    rows, columns = np.tile(MATRIX.nonzero(), 2)
    parts = (rows + base, columns + base, MATRIX[rows, columns] / 2)
    NAMED[name](tmp_path / name, dict(zip(spelling.split(), parts, strict=True)))
    assert (read_matrix(Source(tmp_path / name)).toarray() == MATRIX).all()


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("kind", ["csr", "csc"])
def test_compressed_groups(tmp_path, kind, base):
    matrix = sparse.coo_array(MATRIX).asformat(kind)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(
            {"K/data": matrix.data, "K/indices": matrix.indices + base, "K/indptr": matrix.indptr + base}
        )
        file["K"].attrs.update({"encoding-type": f"{kind}_matrix", "shape": (3, 3)})
    assert (read_matrix(Source(path, "K")).toarray() == MATRIX).all()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"I": [1, 2], "J": [1, 2], "V": [1, 1], "nrows": 3, "ncols": 3}, "from 0 or from 1"),
        ({"I": [1, 2], "J": [1, 3], "V": [1, 1], "shape": [2, 3]}, "2 × 3, but a square"),
        ({"I": [1, 2.5], "J": [1, 2], "V": [1, 1]}, "2.5 is not a whole number"),
        ({"indptr": [0, 1, 2], "indices": [0, 7], "data": [1, 1]}, "corrupt"),
    ],
)
def test_doubtful_indices_are_refused(tmp_path, arrays, message):
    write_hdf5(tmp_path / "a.h5", arrays)
    with pytest.raises(InputError, match=message):
        read_matrix(Source(tmp_path / "a.h5"))


@pytest.mark.parametrize("name", TWO_AXES)
@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_a_vector_is_a_diagonal(tmp_path, name, shape):
    source = Source(saved(tmp_path, name, np.reshape([1.0, 2, 3.5], shape)))
    assert np.array_equal(read_matrix(source).toarray(), np.diag([1, 2, 3.5]))
