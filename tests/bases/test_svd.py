import numpy as np
import pytest

from liftrom.arrays import spans
from liftrom.bases.blocking import Blocking
from liftrom.bases.coordinates import project_snapshots
from liftrom.bases.deim import quadrature_weights, select_samples
from liftrom.bases.jacobian import Forces, jacobian_svd
from liftrom.bases.snapshots import Columns, RunSnapshots, SnapshotMatrix
from liftrom.bases.svd import randomized_svd, write_modes
from liftrom.spaces.space import InnerProduct
from liftrom.symbolic.expressions import symbol
from support.models import line


def with_spectrum(rows, columns, values):
    random = np.random.default_rng(1)
    left, right = (np.linalg.qr(random.standard_normal((size, len(values))))[0] for size in (rows, columns))
    return left * values @ right.T


FAST = with_spectrum(600, 200, np.logspace(0, -14, 40))
MATRICES = {
    "slow": with_spectrum(600, 300, np.arange(1, 301) ** -0.5),
    "noise": np.random.default_rng(2).standard_normal((500, 250)),
    "to 1e-14": FAST,
    "repeated and zero": np.hstack([FAST[:, :10], FAST[:, :10], np.zeros((600, 100))]),
    "zero": np.zeros((100, 100)),
    "wide": with_spectrum(70, 900, 0.9 ** np.arange(70)),
}


def euclidean(rows):
    return InnerProduct(line(rows, reach=rows / 2), "weights")


def basis(a, rank, blocking):
    matrix = SnapshotMatrix(
        (RunSnapshots({"q": a.T}, {}, a.shape[1]),), (Columns(symbol("q")),), euclidean(len(a))
    )
    out = np.empty((len(a), rank))
    write_modes(randomized_svd(matrix, rank, blocking), out, matrix.inner, blocking)
    return out


def residual(modes, a):
    return np.linalg.norm(a - modes @ (modes.T @ a))


@pytest.mark.parametrize("block", [31, 256])
@pytest.mark.parametrize("name", MATRICES)
def test_near_optimal_and_orthonormal(name, block):
    a = MATRICES[name]
    modes = basis(a, 36, Blocking(spans(len(a), block)))
    values = np.linalg.svd(a, compute_uv=False)
    assert abs(modes.T @ modes - np.eye(36)).max() < 1e-12
    for rank in (5, 20, 36):
        assert residual(modes[:, :rank], a) <= 1.01 * np.linalg.norm(values[rank:]) + 1e-14 * values[0]


def test_blocks_and_memory_do_not_change_the_basis(tmp_path):
    a = MATRICES["slow"]
    streamed = basis(a, 10, Blocking(spans(600, 90), memory=0, shelf=tmp_path))
    np.testing.assert_allclose(streamed, basis(a, 10, Blocking(spans(600, 600))), atol=1e-11)
    assert not list(tmp_path.iterdir())


def test_projection_resolves_residuals_far_below_1e_8():
    modes = np.linalg.svd(FAST)[0][:, :30]
    found = project_snapshots(
        modes,
        (RunSnapshots({"q": FAST.T}, {}, 200),),
        {"q": None},
        150,
        euclidean(600),
        Blocking(spans(600, 23)),
    )
    np.testing.assert_allclose(found.coordinates[0, 0], FAST.T @ modes, atol=1e-14)
    assert np.sqrt(found.missed.sum()) == pytest.approx(residual(modes, FAST), rel=1e-3)
    sizes = [[(a**2).sum(), a.var(axis=1).sum() * a.shape[1]] for a in (FAST[:, :150], FAST[:, 150:])]
    np.testing.assert_allclose(found.sizes[0, 0], sizes)


def test_jacobian_basis_and_deim_match_the_formed_snapshots():
    x = np.linspace(-4, 5, 300)[:, None]
    t = np.linspace(0, 3, 80)
    blocking = Blocking(spans(300, 70), memory=2e4)
    q = 2 * np.exp(-((x - t) ** 2))
    phi, modes = np.linalg.svd(q)[0][:, :6], np.empty((300, 12))
    forces = Forces(symbol("q") ** 3, "q", phi, None, 6, q.T @ phi, (({}, np.zeros(80)),), euclidean(300))
    write_modes(jacobian_svd(forces, 12, blocking), modes, forces.inner, blocking)
    formed = np.hstack([f[:, None] * phi for f in (phi @ phi.T @ q).T ** 3])
    assert residual(modes, formed) <= 1.01 * np.linalg.norm(np.linalg.svd(formed, compute_uv=False)[12:])
    nodes = []
    for j in range(12):
        nodes.append(
            abs(modes[:, j] - modes[:, :j] @ np.linalg.solve(modes[nodes, :j], modes[nodes, j])).argmax()
        )
    samples = select_samples(modes, forces.inner.space, blocking)
    assert samples["nodes"].tolist() == nodes
    np.testing.assert_allclose(quadrature_weights(samples, 12) @ modes[nodes], modes.sum(axis=0), atol=1e-12)


def test_a_basis_that_is_updated_in_two_passes_is_nearly_that_of_all_runs():
    x, t, inner = np.linspace(-9, 9, 400), np.linspace(0, 6, 60)[:, None], euclidean(400)
    waves = [np.exp(-4 * (x - speed * t) ** 2) * np.cos(speed * x) for speed in np.linspace(-1.4, 1.4, 6)]
    blocking, earlier = Blocking((slice(0, 150), slice(150, 400))), None
    for some in (waves[:2], waves[2:4], waves[4:]):
        runs = tuple(RunSnapshots({"q": q}, {}, 60) for q in some)
        matrix, modes = SnapshotMatrix(runs, (Columns(symbol("q")),), inner, earlier), np.empty((400, 45))
        write_modes(svd := randomized_svd(matrix, 45, blocking, most_passes=2), modes, inner, blocking)
        earlier = modes, svd.values[:45]
    whole = np.vstack(waves).T
    assert residual(modes[:, :30], whole) < 1.01 * np.linalg.norm(np.linalg.svd(whole, compute_uv=False)[30:])
