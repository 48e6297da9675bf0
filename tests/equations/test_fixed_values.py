"""Fixed nodes, against a grid with the same values at its ends."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.models.poisson import laplace, mass

import liftrom
from liftrom.errors import InputError
from liftrom.flows import run_study
from liftrom.store.packing import pack_mesh, unpack_mesh
from liftrom.symbolic.evaluation import evaluate
from support.problems import checked, snapshots

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")

X, H = np.linspace(-4, 4, 21, retstep=True)
K = (2 * np.eye(21) - np.eye(21, k=1) - np.eye(21, k=-1)) / H
K[[0, -1], [0, -1]] /= 2
ENDS = np.isin(np.arange(21), [0, 20])
KINK = "4 * atan(exp(x / w))"
COMMON = {"time": {"step": 0.05, "end": 2}, "parameters": {"train": {"w": [1.5, 2]}}}
MODEL = {"potential": "1 - cos(q)", "q0": KINK, "p0": "0.1 * exp(-x^2 / 9)", "wave_speed": "w / 2"}
FILES = {"stiffness": "K.npy", "mass": "M.npy", "coordinates": "x.npy"}
MESH = COMMON | {"model": MODEL, "matrices": FILES}


def identity(matrix, nodes=ENDS, columns=False):
    matrix = np.where(nodes[:, None] | (nodes & columns), 0, matrix)
    return matrix + np.diag(1.0 * nodes)


def save(stiffness, masses=None, positions=X):
    np.save("K.npy", stiffness)
    np.save("M.npy", H * np.eye(21) if masses is None else masses)
    np.save("x.npy", positions)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def on_a_grid():
    ends = {"dirichlet": [KINK.replace("x /", f"{x} /") for x in (-4, 4)]}
    grid = {"domain": [-4, 4], "points": 19, "boundary": ends}
    return snapshots(checked(COMMON | {"model": MODEL, "grid": grid})[0], 1)[0]


@pytest.mark.parametrize(
    ("stiffness", "masses", "override", "said"),
    [
        (K + np.diag(1e30 * ENDS), None, "name=a", "penalty"),
        (K + np.diag(1e4 * ENDS), H * np.eye(21) + np.diag(1e4 * ENDS), "name=a", "penalty"),
        (identity(K), identity(H * np.eye(21)), "name=a", "identity rows,"),
        (identity(K, columns=True), np.diag(H * ~ENDS), "name=a", "identity rows and columns"),
        (identity(K, columns=True), None, "matrices.stiffness=[{file='K.npy',coefficient=1}]", "columns"),
        (K, None, "matrices.fixed=[0, 20]", ""),
        (K, None, "matrices.fixed=ends.npy", ""),
    ],
)
def test_fixed_nodes_act_as_a_dirichlet_boundary(stiffness, masses, override, said, on_a_grid):
    save(stiffness, masses)
    np.save("ends.npy", [20, 0])
    problem, notes = checked(MESH, override)
    q = snapshots(problem, 1)[0]
    assert said in notes and ("0, 20" in notes) == bool(said)
    np.testing.assert_allclose(q[:, 1:-1], on_a_grid, atol=1e-9)
    assert not np.ptp(q[:, ENDS], axis=0).any()


def test_a_fixed_node_has_no_velocity_whatever_the_start_says():
    save(identity(K))
    q, p = snapshots(checked(MESH, "model.p0=w")[0], 1)
    assert not np.ptp(q[:, ENDS], axis=0).any() and np.array_equal(p[0], 2 * ~ENDS)


def test_matrices_without_fixed_nodes_are_left_alone():
    for stiffness in (K, K + np.eye(21), np.diag(10.0 ** np.arange(21)), np.eye(21) + 1e-6 * K):
        save(stiffness)
        assert not len(checked(MESH)[0].space.fixed)
    save(K + np.diag(1e4 * ENDS))
    assert not len(checked(MESH, "matrices.fixed=[]")[0].space.fixed)


@pytest.mark.parametrize(
    ("stiffness", "override", "cause"),
    [
        (K, "matrices.fixed=[21]", "fixed: 21 is not a node's number"),
        (K, f"matrices.fixed={list(range(21))}", "every node"),
        (identity(K + np.eye(21), columns=True), "name=a", "columns are gone"),
        (identity(K, columns=True), "matrices.load=f.npy", "a load holds the pull"),
    ],
)
def test_what_cannot_be_held_is_refused(stiffness, override, cause):
    save(stiffness)
    np.save("f.npy", -K @ (ENDS * 4 * np.arctan(np.exp(X / 1.5))))
    with pytest.raises(InputError, match=cause):
        checked(MESH, override)


def test_the_pull_of_many_nodes_follows_the_parameters():
    basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
    stiffness, (x, y) = laplace.assemble(basis).toarray(), basis.doflocs
    edge = np.isin(np.arange(81), basis.get_dofs().all())
    save(identity(stiffness, edge), mass.assemble(basis).toarray(), basis.doflocs.T)
    problem, _ = checked(MESH, "model.q0=w*x + exp(-(x + y/3 - w/4)^2)", "model.wave_speed=1")
    loads = problem.equation.pairs[0].given
    pull = sum(evaluate(load.coefficient, {"w": 1.7}) * problem.space.given[load.name] for load in loads)
    values = 1.7 * x + np.exp(-((x + y / 3 - 1.7 / 4) ** 2))
    np.testing.assert_allclose(pull, -stiffness @ (edge * values) * ~edge, atol=1e-7)
    assert len(loads) < 10
    save(identity(stiffness, edge, columns=True), mass.assemble(basis).toarray(), basis.doflocs.T)
    mesh = checked(MESH, "model.q0=2")[0].space
    np.testing.assert_allclose(mesh.given["pull1"], 2 * stiffness @ edge * ~edge, atol=1e-12)
    with pytest.raises(InputError, match="columns are gone"):
        checked(MESH, "model.q0=sin(9*x)")


def test_imported_runs_bring_their_own_values():
    save(identity(K))
    runs = []
    for height in (1.0, 2.0):
        q, p = liftrom.simulate(
            "1 - cos(q)", identity(K), height * np.tanh(X), step=0.05, end=2, mass=H * np.eye(21)
        )
        np.save(f"{height}.npy", np.hstack([q, p]))
        runs.append({"state": f"{height}.npy", "parameters": {"A": height}})
    study = {
        "model": {"potential": "1 - cos(q)"},
        "matrices": FILES,
        "snapshots": runs,
        "reduce": {"ranks": 4},
    }
    problem, notes = checked(study, "time.step=0.05")
    assert "does not solve" not in notes and problem.reduction.systems["lifted"].means
    with pytest.raises(InputError, match="other values than the start"):
        checked(study, "time.step=0.05", "model.q0=tanh(x)")
    with pytest.raises(InputError, match="fixed nodes move"):
        checked(study, "time.step=0.05", "matrices.fixed=7")


def test_a_reduced_model_holds_the_values_and_refuses_others():
    save(identity(K, columns=True))
    overrides = [
        "model.q0=3 * tanh(x) + w * (16 - x^2) / 20",
        "reduce={ranks=12,methods=['cubature','lifted']}",
    ]
    store = liftrom.open(run_study(MESH, "kink.zarr", overrides=overrides, workers=0))
    assert store.results(field="q").error.max() < 2e-3
    store.rom("cubature").export("kink.npz")
    rom = liftrom.load_rom("kink.npz")
    assert abs(rom.predict(w=1.7).q.values[:, ENDS] - 3 * np.tanh(X[ENDS])).max() < 1e-10
    with pytest.raises(InputError, match=r"q0: at the fixed node 0 it is 0\.99"):
        rom.predict(w=1.7, q0="2 * tanh(x)")


def test_schrodinger_is_held_at_real_values():
    save(identity(K))
    model = {"equation": "schrodinger", "potential": "rho^2 / 2", "psi0": "w * x / 4 + i * (16 - x^2) / 16"}
    grid = {"domain": [-4, 4], "points": 19, "boundary": {"dirichlet": ["-w", "w"]}}
    expected = snapshots(checked(COMMON | {"model": model, "grid": grid})[0])
    np.testing.assert_allclose(snapshots(checked(MESH | {"model": model})[0])[..., 1:-1], expected, atol=1e-8)
    with pytest.raises(InputError, match="real values"):
        checked(MESH | {"model": model}, "model.psi0=i*x")


@pytest.mark.parametrize("spelling", ["{:.3e}", "{:.4f}"])
def test_a_stiffness_is_semidefinite_to_its_printed_digits(spelling):
    basis = skfem.Basis(
        skfem.MeshLine(np.cumsum(np.random.default_rng(3).uniform(0.3, 0.6, 21))), skfem.ElementLineP1()
    )
    exact = laplace.assemble(basis).toarray()
    printed = np.vectorize(lambda value: float(spelling.format(value)))(exact - 3e-5 * np.eye(21))
    save(printed)
    problem, notes = checked(MESH)
    mended = problem.space.stiffness.toarray()
    assert "printed digits" in notes and abs(mended - exact).max() < 2e-3
    assert np.linalg.eigvalsh(printed)[0] < -1e-5 and np.linalg.eigvalsh(mended)[0] > -1e-12
    save(printed - 0.125 * np.eye(21))
    with pytest.raises(InputError, match="negative eigenvalues"):
        checked(MESH)


def test_cells_are_kept_and_packed():
    grid = skfem.MeshTri().refined(2)
    grid.save("square.vtu")
    sparse.save_npz("K.npz", laplace.assemble(skfem.Basis(grid, skfem.ElementTriP1())))
    mesh = checked(MESH, "matrices={stiffness='K.npz',coordinates='square.vtu'}")[0].space
    assert np.array_equal(unpack_mesh(pack_mesh(mesh)).cells["triangle"], grid.t.T)
