import numpy as np
import pytest
from scipy import sparse

from liftrom.errors import InputError
from liftrom.spaces.assembly import assemble
from liftrom.spaces.cells import KINDS, SHAPES, Body, box, family, of_order
from liftrom.spaces.elements import cell_quadrature, check_cells, facet_quadrature, interpolation_at
from liftrom.spaces.fill import factor_entries
from liftrom.spaces.mesh import symmetric_factors
from support.meshes import unit_body


def body_of(kind):
    body = of_order(unit_body(family(kind), 2), 1 if kind in SHAPES else 2)[0]
    (cells,) = body.cells.values()
    return of_order(Body(body.points, {kind: cells[:, : int(kind.removeprefix(family(kind)) or 99)]}), None)[
        0
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_elements_hold_the_polynomials_of_their_order(kind):
    body, order = body_of(kind), 1 if kind in SHAPES else 2
    dimension = body.points.shape[1]
    slope = np.array([1.0, -2.0, 0.5][:dimension])
    check_cells(body)
    cells, surface = cell_quadrature(body), facet_quadrature(body, body.facets.outer)
    anywhere = interpolation_at(body, np.random.default_rng(0).random((4, dimension)))
    field = (body.points @ slope) ** order
    for points in (cells, surface, anywhere):
        assert points.operators["value"] @ field == pytest.approx((points.positions @ slope) ** order)
    for points in (cells, anywhere):
        assert points.operators["x"] @ field == pytest.approx(
            order * (points.positions @ slope) ** (order - 1)
        )
    assert cells.weights.min() > 0
    assert cells.weights @ cells.positions[:, 0] ** (2 * order) == pytest.approx(1 / (2 * order + 1))
    assert surface.weights.sum() == pytest.approx(2 * dimension)
    assert (body.nodes_on(body.facets.outer) == np.isin(body.points, [0, 1]).any(axis=1)).all()


def test_triangles_and_quadrilaterals_share_the_nodes_on_their_edges():
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]])
    body = of_order(Body(points, {"quad": np.array([[0, 1, 2, 3]]), "triangle": np.array([[1, 4, 2]])}), 2)[0]
    assert len(body.points) == 9 + 6 - 3
    assert body.facets.outer.sum() == 5
    assert cell_quadrature(body).weights.sum() == pytest.approx(1.5)


@pytest.mark.parametrize("kind", SHAPES)
def test_a_node_pushed_through_its_neighbours_is_refused(kind):
    body = unit_body(kind, 4)
    body.points[abs(body.points - 0.5).sum(axis=1).argmin()] += 0.3
    with pytest.raises(InputError, match=rf"{kind} cell \d+.* near x=.* inverted"):
        check_cells(body)


def test_a_cell_listed_twice_or_twisted_is_refused_but_one_listed_clockwise_is_not():
    body = unit_body("quad", 2)
    cells = body.cells["quad"]
    check_cells(Body(body.points, {"quad": np.vstack([cells[:1, ::-1], cells[1:]])}))
    for more in (cells[:1, [0, 1, 3, 2]], cells[[0, 0]]):
        with pytest.raises(InputError, match="inverted"):
            check_cells(Body(body.points, {"quad": np.vstack([more, cells[1:]])}))


@pytest.mark.parametrize(("cells", "order"), [([60, 60], 1), ([40, 1], 2), ([9, 9, 9], 1), ([5, 5, 5], 2)])
def test_the_size_of_the_factors_is_foreseen(cells, order):
    body = box([(0, count) for count in cells], cells, order)
    mesh = assemble(body, np.zeros((len(body.points), 1), bool), {}, {}, {})
    assert 0.6 < factor_entries(mesh) / symmetric_factors(sparse.csr_array(mesh.mass)).L.nnz < 3
