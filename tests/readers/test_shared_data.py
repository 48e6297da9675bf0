"""Files that other people's programs wrote."""

import numpy as np
import pytest
from scipy.linalg import eigh

from liftrom.errors import InputError
from liftrom.readers.fields import check_even_times, read_field, read_times
from liftrom.readers.matrices import read_matrix
from liftrom.readers.snapshots import open_snapshots
from liftrom.readers.source import Source
from liftrom.spaces.mesh import checked_mesh
from support.shared_data import shared_file


def test_klein_gordon_starts_from_its_gaussian_once_the_layout_is_stated():
    path, shapes = shared_file("KG_Exp.mat"), [(199,), (201,)]
    with pytest.raises(InputError, match="layout"), open_snapshots(Source(path, "usol"), shapes, 201):
        pass
    with open_snapshots(Source(path, "usol", "node-by-time"), shapes) as file:
        x = read_field(Source(path, "x"), shapes)
        assert file.read(0, 1)[0] == pytest.approx(np.exp(-20 * x**2), abs=1e-8)
    assert check_even_times(read_times(Source(path, "t")), "t") == pytest.approx(3 / 200)


def test_schroedinger_is_refused_as_a_real_field():
    source = Source(shared_file("NLS.mat"), "uu")
    with pytest.raises(InputError, match=r"NLS\.mat.*complex"), open_snapshots(source, [(256,)]):
        pass


def test_the_wave_table_keeps_its_first_row():
    with open_snapshots(Source(shared_file("wave_sln_80.csv"), layout="node-by-time"), [(81,)]) as file:
        assert np.array_equal(file.read(0, 81).T, np.loadtxt(file.source.file, delimiter=","))


def test_the_cube_has_its_stored_frequencies():
    path = shared_file("unit_cube_h8.h5")
    squares = eigh(*(read_matrix(Source(path, name)).toarray() for name in "KM"), eigvals_only=True)
    stored = read_field(Source(path, "frequencies"), [(20,)])
    assert np.sqrt(squares[6:20]) / (2 * np.pi) == pytest.approx(stored[6:])


def test_the_beam_lists_its_matrices():
    path = shared_file("LF10.mat")
    with pytest.raises(InputError, match=r"M \(18 × 18\), K \(18 × 18\), D \(18 × 18\)"):
        read_matrix(Source(path))


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize(("name", "size"), [("LF10.mat", 18), ("unit_cube_h8.h5", 192)])
def test_a_nearly_singular_mass_and_a_semidefinite_stiffness_are_accepted(name, size):
    assert checked_mesh(*(read_matrix(Source(shared_file(name), matrix)) for matrix in "KM")).size == size


def test_sparse_matrices_that_matlab_wrote():
    path = shared_file("sparse_v73.mat")
    assert np.array_equal(read_matrix(Source(path, "sparse_eye")).toarray(), np.eye(20))
    assert np.array_equal(read_matrix(Source(path, "sparse_logical")).toarray(), np.eye(5))
    assert np.array_equal(read_matrix(Source(path, "sparse_zeros")).toarray(), np.zeros((20, 20)))
    for cause in ("empty", "complex"):
        with pytest.raises(InputError, match=f"it is {cause}"):
            read_matrix(Source(path, f"sparse_{cause}"))
