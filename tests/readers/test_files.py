import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import zarr
from scipy import sparse
from support.command import REPOSITORY

from liftrom.errors import InputError
from liftrom.models.mesh import checked_mesh
from liftrom.readers.fields import check_even_times
from liftrom.readers.formats import read_dense
from liftrom.readers.matrices import read_matrix
from liftrom.readers.snapshots import open_snapshots
from liftrom.readers.source import Source
from liftrom.readers.tables import read_points, read_table

A = np.array([[2.5, -1, 0], [0, 2, -0.001], [4, 0, 3]])


def hdf5(path, arrays, attributes=None, **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in arrays.items():
            file[name] = values
        file["K"].attrs.update(attributes or {})


COO, CSC = sparse.coo_array(A), sparse.csc_array(A)
WRITERS = {
    "a.mtx": lambda path: scipy.io.mmwrite(path, COO),
    "a.npy": lambda path: np.save(path, A),
    "a.npz": lambda path: np.savez(path, K=A),
    "sparse.npz": lambda path: sparse.save_npz(path, CSC),
    "a.mat": lambda path: scipy.io.savemat(path, {"model": {"K": CSC}}),
    "dense73.mat": lambda path: hdf5(path, {"K": A.T}, {"MATLAB_class": b"double"}, userblock_size=512),
    "sparse73.mat": lambda path: hdf5(path, {"K/data": CSC.data, "K/ir": CSC.indices, "K/jc": CSC.indptr}, {"MATLAB_sparse": 3}),
    "triplets.h5": lambda path: hdf5(path, {"K/I": COO.row + 1, "K/J": COO.col + 1, "K/V": COO.data}),
    "a.zarr": lambda path: zarr.save_array(path, A),
    "a.txt": lambda path: np.savetxt(path, A),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_matrix_and_the_snapshots(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read_matrix(Source(path)).toarray(), A)
    with open_snapshots(Source(path, layout="node-by-time"), [(3,)]) as file:
        np.testing.assert_array_equal(file.read(1, 3), A.T[1:])


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff0.001,2\r\n3,4.5\r\n".encode(),
        "a\tb\n0.001\t2\n3\t4.5\n".encode("utf-16"),
        b"0,001;2\n3;4,5\n",
        b"  1.0D-3  2.0d0\n  3.0D+00 4.5\n",
        'Run 7, 20 °C\n\n"a","b"\n0.001,2\n,\n\n3,4.5,\n'.encode("cp1252"),
    ],
)
def test_text_as_people_save_it(content, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(content)
    assert read_table(path).values.tolist() == [[0.001, 2], [3, 4.5]]


def test_points_in_another_letter_case_and_with_decimal_commas(tmp_path):
    (path := tmp_path / "a.csv").write_text("MU\n0,5\n1,25\n")
    assert read_points(path, ["mu"]) == [{"mu": 0.5}, {"mu": 1.25}]


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda file: file.write(b"1;1,234\n2;3\n"), "decimals or thousands"),
        (lambda file: file.write(b"1,2\n3\n"), "line 2 has 1 values"),
        (lambda file: file.write(b"1,2\n3,x\n"), "line 2"),
        (lambda file: file.write(b"1,2\n3,nan\n"), "NaN"),
        (lambda file: file.write(b"\x93NUMPY\x01"), "cannot be read"),
        (lambda file: np.save(file, A + 1j), "complex"),
        (lambda file: np.save(file, np.array([{}, {}])), "pickled"),
        (lambda file: np.savez(file, K=A, M=A), "Set `variable` to one of: K, M"),
    ],
)
def test_refusals_name_the_file_and_the_cause(write, cause, tmp_path):
    with (path := tmp_path / "input.dat").open("wb") as file:
        write(file)
    with pytest.raises(InputError, match=f"input.dat.*{cause}"):
        read_matrix(Source(path))


def test_uneven_times():
    assert check_even_times(np.round(np.arange(30) / 3, 4), "t") == pytest.approx(1 / 3, rel=1e-4)
    with pytest.raises(InputError, match=r"t\.npy: the times are uneven"):
        check_even_times(np.array([0, 1, 2, 3.5]), "t.npy")


DATA = REPOSITORY.parent / "shared" / "data"


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.skipif(not DATA.is_dir(), reason="other people's files are not part of the project")
def test_other_peoples_files():
    for source, nodes, cause in ((Source(DATA / "KG_Exp.mat", "usol"), 201, "layout"), (Source(DATA / "NLS.mat", "uu"), 256, "complex")):
        with pytest.raises(InputError, match=cause), open_snapshots(source, [(nodes,)]) as file:
            file.read(0, file.count)
    assert read_dense(Source(DATA / "wave_sln_80.csv")).shape == (81, 81)
    np.testing.assert_array_equal(read_matrix(Source(DATA / "sparse_v73.mat", "sparse_eye")).toarray(), np.eye(20))
    with pytest.raises(InputError, match="Set `variable`"):
        read_matrix(Source(DATA / "LF10.mat"))
    beam, cube = (checked_mesh(*(read_matrix(Source(DATA / file, name)) for name in "KM")) for file in ("LF10.mat", "unit_cube_h8.h5"))
    values = scipy.linalg.eigvalsh(cube.stiffness.toarray(), cube.mass.toarray())
    stored = read_dense(Source(DATA / "unit_cube_h8.h5", "frequencies")).ravel()
    assert beam.size == 18 and np.sqrt(values[6:20]) / (2 * np.pi) == pytest.approx(stored[6:])
