"""Files that other people's programs wrote."""

import numpy as np
import pytest
from scipy.linalg import eigh

from liftrom.errors import InputError
from liftrom.readers.fields import even_spacing, read_field, read_mesh, read_times
from liftrom.readers.matrices import read_matrix
from liftrom.readers.snapshots import open_snapshots
from liftrom.readers.source import Source
from liftrom.spaces.mesh import checked_mesh
from support.array_files import whole_run
from support.shared_data import shared_file


def test_klein_gordon_starts_from_its_gaussian_once_the_layout_is_stated():
    path, shapes = shared_file("KG_Exp.mat"), [(199,), (201,)]
    with pytest.raises(InputError, match="layout"), open_snapshots(Source(path, "usol"), shapes, 201):
        pass
    with open_snapshots(Source(path, "usol", "node-by-time"), shapes) as file:
        x = read_field(Source(path, "x"), shapes)
        assert file.read(0, 1)[0] == pytest.approx(np.exp(-20 * x**2), abs=1e-8)
    assert even_spacing(read_times(Source(path, "t")), "t") == pytest.approx(3 / 200)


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


@pytest.mark.parametrize(
    ("name", "size", "nonzeros", "norm", "trace", "largest"),
    [
        ("bcsstk01.rsa", 48, 400, 7.521821564e9, 3.243307622e10, 3.0151791e9),
        ("spd-real-int32-float64", 12, 46, 15.03329638, 48, 7.0322476),
        ("model_STIF1.mtx", 14, 52, 2.573915716e7, 4.012266667e7, 2.1753905e7),
        ("model_MASS1.mtx", 14, 52, 88.3465428, 203.685, 47.262292),
    ],
)
def test_matrices_that_solvers_wrote(name, size, nonzeros, norm, trace, largest):
    matrix = read_matrix(Source(shared_file(f"formats/{name}"))).toarray()
    assert (len(matrix), np.count_nonzero(matrix)) == (size, nonzeros) and (matrix == matrix.T).all()
    found = np.linalg.norm(matrix), np.trace(matrix), eigh(matrix)[0][-1]
    assert found == pytest.approx((norm, trace, largest), rel=1e-7)


def test_the_beam_from_abaqus_has_a_singular_mass():
    matrices = [read_matrix(Source(shared_file(f"formats/model_{kind}1.mtx"))) for kind in ("STIF", "MASS")]
    with pytest.raises(InputError, match=r"singular|definite"):
        checked_mesh(*matrices)


@pytest.mark.parametrize(("name", "norm"), [("vals_nod_var1", 12.59242289), ("vals_nod_var3", 18.7978126)])
def test_exodus_records_and_their_times(name, norm):
    path = shared_file("formats/noh.exo")
    run, times = whole_run(Source(path, name), [(22,)])
    assert run.shape == (31, 22) and np.linalg.norm(run) == pytest.approx(norm)
    assert times[[0, 1, 2, -1]] == pytest.approx([0, 0.0018, 0.00396, 2.12738682])
    assert np.array_equal(read_times(Source(path, "time_whole")), times)
    assert read_mesh(Source(path), 22)[0].shape == (22, 2)


def test_a_series_from_opengeosys():
    path = shared_file("formats/square_1e2/square_1e2_pcs_0.pvd")
    run, times = whole_run(Source(path, "pressure"), [(121,)])
    assert times.tolist() == [0, 1] and np.linalg.norm(run, axis=1) == pytest.approx([0, 6.957010852])
    velocity = [whole_run(Source(path, "v", index=index), [(121,)])[0][1] for index in (0, 1)]
    assert np.linalg.norm(velocity) == pytest.approx(22)
    points, cells = read_mesh(Source(path), 121)
    assert points.shape == (121, 2) and cells["quad"].shape == (100, 4)


def test_a_square_from_gmsh():
    points, cells = read_mesh(Source(shared_file("formats/square.msh")), 30)
    assert points[:4].tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    assert np.linalg.norm(points) == pytest.approx(4.743147240)
    assert {kind: len(nodes) for kind, nodes in cells.items()} == {"triangle": 42}
