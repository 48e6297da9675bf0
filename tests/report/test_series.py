from xml.etree import ElementTree

import meshio
import numpy as np
import xarray as xr

from liftrom.report.series import write_series
from support.command import liftrom


def test_the_series_for_paraview_holds_the_fields(small_store, tmp_path):
    liftrom("paraview", small_store, "-p", "mu=0.5", "--every", 30, "-o", tmp_path / "run.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "run.xdmf") as reader:
        points, _ = reader.read_points_cells()
        x, y, _ = points.T
        assert reader.num_steps == 3
        np.testing.assert_allclose(
            reader.read_data(0)[1]["q"], 2 * np.exp(-(x**2) - 2 * (y - 0.3) ** 2), atol=1e-14
        )


def test_a_line_states_its_nodes_per_element(tmp_path):
    fields = xr.Dataset({"q": (("time", "x"), np.ones((2, 4)))}, {"time": [0, 1], "x": np.arange(4.0)})
    write_series(fields, tmp_path / "run.xdmf")
    topology = ElementTree.parse(tmp_path / "run.xdmf").find(".//Topology")
    assert (topology.get("TopologyType"), topology.get("NodesPerElement")) == ("Polyline", "2")


def test_a_complex_field_on_a_radial_grid(tmp_path):
    fields = xr.Dataset({"psi": (("time", "r"), np.full((1, 2), 3 + 4j))}, {"time": [0], "r": [0.5, 1.5]})
    write_series(fields, tmp_path / "run.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "run.xdmf") as reader:
        assert reader.read_points_cells()[0][:, 0].tolist() == [0.5, 1.5]
        values = {name: field[0] for name, field in reader.read_data(0)[1].items()}
    assert values == {"psi_real": 3, "psi_imag": 4, "psi_abs": 5}


def test_a_mesh_keeps_its_cells_but_not_its_boundary_lines(tmp_path):
    places = {"x": ("node", [0, 1, 1, 0, 2.0]), "y": ("node", [0, 0, 1, 1, 0.0]), "time": [0]}
    cells = {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}
    given = {kind: np.array(own) for kind, own in (cells | {"line": [[0, 1]]}).items()}
    write_series(xr.Dataset({"q": (("time", "node"), np.ones((1, 5)))}, places), tmp_path / "run.xdmf", given)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "run.xdmf") as reader:
        assert {block.type: block.data.tolist() for block in reader.read_points_cells()[1]} == cells
