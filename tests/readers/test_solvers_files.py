"""Series, exports and attributes as other solvers write them."""

import struct
from contextlib import chdir

import h5py
import meshio
import numpy as np
import pytest
import scipy.io

from liftrom.errors import InputError, LiftromWarning
from liftrom.readers.fields import read_field, read_mesh, read_times
from liftrom.readers.formats import open_variable
from liftrom.readers.source import Source
from support.array_files import whole_run

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [1, 2, 0]])
TRIANGLES = np.array([[0, 1, 2], [1, 3, 2]])
RUN, TIMES = np.random.default_rng(0).normal(size=(25, 4)).round(6), np.arange(25) / 8
ORDERS = [[0, 1, 2, 3], [2, 0, 3, 1], [3, 2, 1, 0]]


@pytest.fixture(scope="module", autouse=True)
def one_reader(tmp_path_factory):
    """An open mesh keeps meshio's process alive for the others."""
    meshio.write_points_cells(
        path := tmp_path_factory.mktemp("held") / "a.vtu", POINTS, [("triangle", TRIANGLES)]
    )
    with open_variable(Source(path)):
        yield


def assert_run(source, count=25):
    run, times = whole_run(source, [(4,)])
    assert np.array_equal(run, RUN[:count]) and np.array_equal(times, TIMES[:count])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["gmsh", "gmsh22"])
def test_gmsh_data_follows_its_tags_through_all_its_steps(tmp_path, version, binary):
    path = tmp_path / "a.msh"
    meshio.write_points_cells(path, POINTS, [("triangle", TRIANGLES)], file_format=version, binary=binary)
    for step, order in enumerate(ORDERS):
        rows = [(n + 1, RUN[step, n]) for n in order]
        body = b"".join(struct.pack("=id", *row) if binary else b"%d %.6f\n" % row for row in rows)
        head = f'$NodeData\n1\n"u"\n1\n{TIMES[step]}\n3\n{step}\n1\n4\n'.encode()
        path.write_bytes(path.read_bytes() + head + body + b"\n" * binary + b"$EndNodeData\n")
    assert_run(Source(path, "u"), 3)


def test_gmsh_tags_may_be_sparse_and_out_of_order(tmp_path):
    (path := tmp_path / "a.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n30 0 0 0\n10 1 0 0\n20 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 0 10 20 30\n$EndElements\n"
        '$NodeData\n1\n"u"\n1\n0\n3\n0\n1\n3\n10 1\n20 2\n30 3\n$EndNodeData\n'
    )
    assert read_field(Source(path), [(3,)]).tolist() == [3, 1, 2]


def pvd(folder, points):
    for step, order in enumerate(ORDERS):
        cells = [("triangle", np.argsort(order)[TRIANGLES])]
        meshio.write_points_cells(folder / f"{step}.vtu", points(step)[order], cells, {"u": RUN[step, order]})
    steps = "".join(f'<DataSet timestep="{TIMES[n]}" file="{n}.vtu"/>' for n in range(3))
    (folder / "a.pvd").write_text(f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>')
    return Source(folder / "a.pvd", "u")


def test_each_step_of_a_series_is_ordered_by_its_own_positions(tmp_path):
    assert_run(pvd(tmp_path, lambda _: POINTS), 3)
    with pytest.raises(InputError, match=r"nodes of .\.vtu are not those of the first step"):
        whole_run(pvd(tmp_path, lambda step: POINTS * (1 + step)), [(4,)])

    def item(values):
        shape, numbers = (" ".join(map(str, each)) for each in (values.shape, values.flat))
        return f'<DataItem Dimensions="{shape}">{numbers}</DataItem>'

    grids = "".join(
        f'<Grid><Time Value="{TIMES[step]}"/><Geometry>{item(POINTS[order])}</Geometry>'
        f'<Attribute Name="u">{item(RUN[step, order])}</Attribute></Grid>'
        for step, order in enumerate(ORDERS)
    )
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain><Grid>{grids}</Grid></Domain></Xdmf>")
    assert_run(Source(tmp_path / "a.xdmf", "u"), 3)


def test_a_mesh_that_moves_keeps_its_order(tmp_path):
    for step in range(3):
        points, cells = POINTS * (1 - step), [("triangle", TRIANGLES)]
        meshio.write_points_cells(tmp_path / f"{step}.vtu", points + step, cells, {"u": RUN[step]})
    assert np.array_equal(whole_run(Source(tmp_path / "*.vtu", "u"), [(4,)])[0], RUN[:3])


def test_vtu_of_version_2_is_read(tmp_path):
    meshio.write_points_cells(path := tmp_path / "a.vtu", POINTS, [("triangle", TRIANGLES)])
    path.write_text(path.read_text().replace('version="0.1"', 'version="2.2"'))
    assert np.array_equal(read_mesh(Source(path))[0], POINTS[:, :2])


def with_scales(path, rows, label, scales):
    with h5py.File(path, "w") as file:
        file["tasks/u"] = RUN[rows]
        file["tasks/u"].dims[0].label = label
        for name, values in scales.items():
            file[f"scales/{name}"] = values[rows]
            file[f"scales/{name}"].make_scale()
            file["tasks/u"].dims[0].attach_scale(file[f"scales/{name}"])


@pytest.mark.parametrize(
    ("label", "names"), [("t", ["wall_time", "sim_time", "iteration"]), ("", ["time"]), ("t", ["clock"])]
)
def test_a_dimension_scale_gives_the_times_of_one_file_or_of_several(tmp_path, label, names):
    scales = {name: TIMES * (1 if name in ("sim_time", "time", "clock") else 7) for name in names}
    with_scales(tmp_path / "all.h5", slice(None), label, scales)
    assert_run(Source(tmp_path / "all.h5"))
    for number, rows in enumerate([slice(12), slice(12, 24), slice(24, 25)]):
        with_scales(tmp_path / f"s{number}.h5", rows, label, scales)
    assert_run(Source(tmp_path / "s*.h5", "tasks/u"))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_unlabelled_files_with_several_times_are_joined(tmp_path, turn):
    for number, rows in enumerate([slice(11), slice(11, 22), slice(22, 25)]):
        np.savez(tmp_path / f"s{number}.npz", u=turn(RUN[rows]), t=TIMES[rows])
    assert np.array_equal(whole_run(Source(tmp_path / "s*.npz", "u"), [(4,)])[0], RUN)
    assert np.array_equal(read_times(Source(tmp_path / "s*.npz", "t")), TIMES)


def test_a_long_table_may_repeat_a_time(tmp_path):
    rows = [(TIMES[n], node, RUN[n, node]) for n in (0, 1, 2, 1, 2, 3) for node in range(4)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="t,node,u", comments="")
    run, times = whole_run(Source(tmp_path / "a.csv"), [(4,)])
    assert np.array_equal(run, RUN[kept := [0, 1, 1, 2, 2, 3]]) and np.array_equal(times, TIMES[kept])


@pytest.mark.parametrize(("delimiter", "joint"), [("    ", ", "), (",", "; "), (",", ", "), ("\t", ", ")])
def test_comsols_expressions_and_sweeps_are_chosen_by_name(tmp_path, delimiter, joint):
    def export(series):
        titles = [f"{name} @ t={t:g}{stamp}" for name, stamp in series for t in TIMES]
        values = np.hstack([POINTS[:, :2], *(factor * RUN.T for factor in series.values())])
        header = f"Model: a.mph\nLength unit: m\n{delimiter.join(['X', 'Y', *titles])}"
        np.savetxt(tmp_path / "u.txt", values, delimiter=delimiter, header=header, comments="% ")

    export({("u (m)", ""): 2, ("ut (m/s)", ""): 1})
    assert_run(Source(tmp_path / "u.txt", "ut"))
    with pytest.raises(InputError, match=r"several series\. Set `variable` to one of: u; ut\."):
        whole_run(Source(tmp_path / "u.txt"), [(4,)])
    export({("u (m)", f"{joint}mu=0.5 m/s"): 2, ("u (m)", f"{joint}mu=0.75 m/s"): 1})
    assert_run(Source(tmp_path / "u.txt", "u @ mu=0.75"))
    with pytest.raises(InputError, match=r"one of: u @ mu=0\.5; u @ mu=0\.75"):
        whole_run(Source(tmp_path / "u.txt", "u"), [(4,)])


def netcdf(folder, values, unit="s", **attributes):
    with chdir(folder), scipy.io.netcdf_file("a.nc", "w") as file:
        file.createDimension("time", 25)
        file.createDimension("node", 4)
        for name, data, own in (("time", TIMES, {"units": unit}), ("u", values, attributes)):
            variable = file.createVariable(name, data.dtype, ("time", "node")[: data.ndim])
            variable[:] = data
            variable._attributes.update(own)
    return Source(folder / "a.nc")


def test_netcdfs_limits_and_units_count(tmp_path):
    assert_run(netcdf(tmp_path, RUN, valid_range=np.array([RUN.min(), RUN.max()], np.float32)))
    for name, limit in {"valid_range": np.array([-9.0, 1]), "valid_max": 1.0, "valid_min": -1.0}.items():
        with pytest.raises(InputError, match=f"beyond its {name}"):
            whole_run(netcdf(tmp_path, RUN, **{name: limit}), [(4,)])
    for unit in ("ms", "hours since 2020-01-01"):
        with pytest.warns(LiftromWarning, match=f"units '{unit}', and are not converted"):
            assert_run(netcdf(tmp_path, RUN, unit))


def test_packed_netcdf_may_reach_the_fill_value_but_not_end_in_it(tmp_path):
    scale = np.float64(abs(RUN).max() / 32767)
    packed = np.round(-abs(RUN) / scale).astype(np.int16)
    limits = np.array([-32767, 0], np.int16)
    run = whole_run(netcdf(tmp_path, packed, scale_factor=scale, valid_range=limits), [(4,)])[0]
    assert packed.min() == -32767 and abs(run + abs(RUN)).max() < scale
    packed[-1] = -32767
    with pytest.raises(InputError, match="fill value"):
        whole_run(netcdf(tmp_path, packed, scale_factor=scale), [(4,)])
