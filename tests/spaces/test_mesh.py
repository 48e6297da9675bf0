import numpy as np
import pytest
from scipy import sparse

from liftrom.errors import InputError, LiftromWarning
from liftrom.spaces.mesh import checked_mesh

K = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


@pytest.mark.parametrize(
    ("stiffness", "mass", "cause"),
    [
        (np.triu(K), np.eye(3), "stiffness is not symmetric"),
        (np.triu(K) + np.diag([1e30, 0, 0]), np.eye(3), "stiffness is not symmetric"),
        (-K, np.eye(3), "wrong sign"),
        (K - 0.5 * np.eye(3), np.eye(3), "negative eigenvalues"),
        (K, K, "mass is singular"),
        (K, np.diag([1.0, 0, 1]), "mass is singular"),
        (K, np.eye(4), "sizes must match"),
    ],
)
def test_matrices_without_an_energy_are_refused(stiffness, mass, cause):
    with pytest.raises(InputError, match=cause):
        checked_mesh(sparse.csr_array(stiffness), sparse.csr_array(mass))


def test_weights_stay_positive_where_row_sums_are_not():
    mass = np.array([[1.0, -1.2, 0], [-1.2, 4, 0], [0, 0, 1]])
    with pytest.warns(LiftromWarning, match="row sums"):
        mesh = checked_mesh(sparse.csr_array(K), sparse.csr_array(mass))
    assert mesh.nodal_weights.min() > 0 and mesh.nodal_weights.sum() == pytest.approx(mass.sum())
    root = mesh.mass_factors[0]
    np.testing.assert_allclose((root.T @ root).toarray(), mass, atol=1e-14)
