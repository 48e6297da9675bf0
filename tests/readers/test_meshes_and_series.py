"""Meshes, and series on them or of any files."""

from contextlib import chdir

import meshio
import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.fields import read_mesh, read_times
from liftrom.readers.formats import open_variable
from liftrom.readers.source import Source, content_hash
from support.array_files import read_damaged, whole_run, write_hdf5

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [1, 2, 0]])
CELLS = [("triangle", np.array([[0, 1, 2], [1, 3, 2]]))]
RUN, TIMES = np.random.default_rng(0).normal(size=(12, 4)), np.arange(12) ** 2 / 8
MESHES = {
    "text.msh": {"file_format": "gmsh", "binary": False},
    "binary.msh": {"file_format": "gmsh22"},
    "a.vtk": {},
    "a.vtu": {},
    "a.xdmf": {},
    "a.inp": {},
    "a.mesh": {},
    "a.ply": {},
}


@pytest.fixture(scope="module", autouse=True)
def one_reader(tmp_path_factory):
    """An open mesh keeps meshio's process alive for the others."""
    meshio.write_points_cells(path := tmp_path_factory.mktemp("held") / "a.vtu", POINTS, CELLS)
    with open_variable(Source(path)):
        yield


def mesh(folder, name):
    meshio.write_points_cells(folder / name, POINTS, CELLS, **MESHES[name])
    return Source(folder / name)


def xdmf(folder, run=RUN, form="HDF"):
    with chdir(folder), meshio.xdmf.TimeSeriesWriter("run.xdmf", form) as writer:
        writer.write_points_cells(POINTS, CELLS)
        for time, values in zip(TIMES, run, strict=True):
            writer.write_data(time, {"u": values, "v": np.outer(values, [1, 2, 3])})
    return folder / "run.xdmf"


def pvd(folder, run=RUN):
    for step, values in enumerate(run):
        data = {"u": values, "v": np.outer(values, [1, 2, 3])}
        meshio.write_points_cells(folder / f"s{step}.vtu", POINTS, CELLS, data)
    steps = "".join(f'<DataSet timestep="{time}" file="s{step}.vtu"/>' for step, time in enumerate(TIMES))
    (folder / "run.pvd").write_text(f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>')
    return folder / "run.pvd"


@pytest.mark.parametrize("name", MESHES)
def test_a_mesh_gives_its_plane_and_its_cells(tmp_path, name):
    points, cells = read_mesh(mesh(tmp_path, name), 4)
    assert np.array_equal(points, POINTS[:, :2]) and np.array_equal(cells["triangle"], CELLS[0][1])


@pytest.mark.parametrize("name", ["text.msh", "binary.msh", "a.vtk", "a.vtu"])
def test_a_damaged_or_truncated_mesh_is_refused(tmp_path, name):
    source = mesh(tmp_path, name)
    assert read_damaged(source.file, lambda: read_mesh(source, 4), 20)
    source.file.write_bytes(source.file.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_mesh(source, 4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.off", "OFF\n", "does not end"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 90000000 1 9\n", "allocate"),
    ],
)
def test_meshio_gets_limited_time_and_memory(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"truncated.*{cause}"):
        read_mesh(Source(tmp_path / name))


@pytest.mark.parametrize("write", [xdmf, pvd])
def test_a_series_gives_fields_times_and_mesh_and_its_hash_follows_them(tmp_path, write):
    run, times = whole_run(source := Source(path := write(tmp_path), "u"), [(4,)])
    assert np.array_equal(run, RUN) and times.tolist() == read_times(Source(path)).tolist() == TIMES.tolist()
    assert np.array_equal(whole_run(Source(path, "v", index=1), [(4,)])[0], 2 * RUN)
    assert np.array_equal(whole_run(source, [(2, 2)])[0], RUN.reshape(12, 2, 2, order="F"))
    assert read_mesh(Source(path), 4)[1]["triangle"].shape == (2, 3)
    before = content_hash(source)
    write(tmp_path, np.where(RUN[5, 1] == RUN, 0, RUN))
    assert content_hash(source) != before
    (lost := tmp_path / ("run.h5" if write is xdmf else "s5.vtu")).unlink()
    with pytest.raises(InputError, match=f"{lost.name} is absent"):
        whole_run(source, [(4,)])


@pytest.mark.parametrize("form", ["HDF", "XML", "Binary"])
def test_any_xdmf_series_comes_back_and_withstands_damage(tmp_path, form):
    for seed in range(3):
        run = np.random.default_rng(seed).normal(size=RUN.shape) * 1e3**seed
        source = Source(xdmf(tmp_path, run, form), "u")
        assert np.array_equal(whole_run(source, [(4,)])[0], run)
    assert read_damaged(source.file, lambda: whole_run(source, [(4,)]), 20)


def test_xdmf_with_a_series_for_each_field_and_a_list_of_times(tmp_path):
    def series(name, run):
        item = (
            '<Grid><Attribute Name="{}"><DataItem Dimensions="4 1">{} {} {} {}</DataItem></Attribute></Grid>'
        )
        times = '<Time TimeType="List"><DataItem Dimensions="2">1 3</DataItem></Time>'
        return (
            f'<Grid GridType="Collection">{times}{"".join(item.format(name, *step) for step in run)}</Grid>'
        )

    (path := tmp_path / "a.xmf").write_text(
        f"<Xdmf><Domain>{series('u', RUN[:2])}{series('v', RUN[2:4])}</Domain></Xdmf>"
    )
    run, times = whole_run(Source(path, "u"), [(4,)])
    assert np.array_equal(run, RUN[:2]) and times.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("u_*.npy", "u_{}.npy".format),
        ("u*.npy", "u-{}.npy".format),
        ("[t]*/u.npy", lambda n: f"[t]{n / 4 - 1:g}/u.npy"),
    ],
)
def test_files_come_in_the_order_of_their_numbers(tmp_path, pattern, name):
    for step, values in enumerate(RUN):
        (tmp_path / name(step)).parent.mkdir(exist_ok=True)
        np.save(tmp_path / name(step), values)
    before = content_hash(source := Source(tmp_path / pattern))
    assert np.array_equal(whole_run(source, [(4,)])[0], RUN)
    (tmp_path / name(5)).unlink()
    assert content_hash(source) != before and len(whole_run(source, [(4,)], count=11)[0]) == 11
    with pytest.raises(InputError, match="a file may be missing"):
        whole_run(source, [(4,)])


def test_each_file_may_hold_its_time_and_a_bad_one_is_named(tmp_path):
    for step, values in enumerate(RUN):
        write_hdf5(tmp_path / f"{step}.h5", {"u": values, "time": TIMES[step]})
    run, times = whole_run(source := Source(tmp_path / "*.h5"), [(4,)])
    assert np.array_equal(run, RUN) and times.tolist() == read_times(source).tolist() == TIMES.tolist()
    (tmp_path / "7.h5").write_bytes((tmp_path / "7.h5").read_bytes()[:900])
    with pytest.raises(InputError, match=r"7\.h5 is truncated"):
        whole_run(source, [(4,)])
    (tmp_path / "mean.h5").touch()
    with pytest.raises(InputError, match=r"mean\.h5, which has no number"):
        whole_run(source, [(4,)])
