import meshio
import numpy as np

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
