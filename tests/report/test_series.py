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
