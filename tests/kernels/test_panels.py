import numba
import numpy as np
import pytest
from scipy import sparse

from liftrom.kernels.lanes import LANES, first, padded
from liftrom.kernels.panels import (
    add_product,
    add_transposed_product,
    panel_factors,
    panels_of,
    solve_symmetric,
)
from liftrom.spaces.mesh import symmetric_factors


@numba.njit
def _apply(panels, factors, x, y, b, room, sums):
    add_product(panels, first(x), 2.0, first(y), first(y))
    add_transposed_product(panels, first(y), sums, first(x))
    solve_symmetric(factors, first(b), first(room), sums)


@pytest.mark.parametrize("size", [1, 8, 61])
def test_panels_multiply_and_solve_as_dense_matrices_do(size):
    random, width = np.random.default_rng(size), padded(size)
    own, other = (sparse.random_array((24, size), density=0.2, rng=random) for _ in range(2))
    matrix = sparse.vstack([own, other, own], format="csr")
    # The diagonal has both signs, since the tangent of a buckled body is not definite.
    system = sparse.csr_array(own.T @ own + sparse.diags_array(random.choice([-30.0, 30.0], size)))
    x, b = np.pad(random.normal(size=(2, size)), [(0, 0), (0, width - size)])
    y, sums = random.normal(size=72), np.zeros((width, LANES))
    product = y + 2 * matrix @ x[:size]
    expected = product, x[:size] + matrix.T @ product, np.linalg.solve(system.toarray(), b[:size])
    panels = panels_of(matrix, stacked=3)
    _apply(panels, panel_factors(symmetric_factors(system)), x, y, b, np.zeros(width), sums)
    # The factors are kept in single precision.
    for found, wanted, error in zip((y, x[:size], b[:size]), expected, (1e-12, 1e-12, 1e-8), strict=True):
        assert found == pytest.approx(wanted, abs=error)
    assert not sums.any()
    assert (panels.blocks[::3] == panels.blocks[2::3]).all()
