import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.io.meshio import to_meshio

from liftrom.report.style import panels
from liftrom.report.surfaces import view_of
from liftrom.spaces.mesh import Mesh


@pytest.mark.parametrize(
    ("shape", "area"),
    [(skfem.MeshTri.init_lshaped(), 3), (skfem.MeshQuad().refined(), 1), (skfem.MeshHex().refined(), 4)],
    ids=["an L", "a square", "half a cube"],
)
def test_a_mesh_is_drawn_by_its_own_surface(shape, area):
    given, unit = to_meshio(shape), sparse.eye_array(shape.nvertices, format="csr")
    view = view_of(Mesh(unit, unit, unit.diagonal(), given.points, cells=given.cells_dict))
    corners = given.points[view.nodes][view.triangles]
    sides = corners[:, 1:] - corners[:, :1]
    assert np.sqrt(np.linalg.det(sides @ sides.mT)).sum() / 2 == pytest.approx(area)
    _, (axes,) = panels(1)
    assert view.draw(axes, view.x) in axes.collections
