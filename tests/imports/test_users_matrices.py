"""[matrices] and starts as finite-element codes save them."""

import meshio
import numpy as np
import pytest
import scipy.linalg

from liftrom.errors import InputError
from support.problems import checked, snapshots

X = np.linspace(0, 1, 12)
CHAIN = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
PLANE = np.kron(CHAIN, [[2, 0.5], [0.5, 1]])
VECTORS = np.column_stack([np.sin(np.pi * X), X * (1 - X) ** 2])
SHUFFLE = np.random.default_rng(0).permutation(12)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(start=None, potential=0, **arrays):
    for name, values in arrays.items():
        np.save(name, values)
    return {
        "model": {"potential": potential, "q0": {"file": start} if start else 1},
        "matrices": {name: f"{name}.npy" for name in arrays},
        "time": {"step": 0.01, "end": 1},
    }


def table(header, *columns):
    np.savetxt("start.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    return "start.csv"


def start_of(tables):
    problem, notes = checked(tables)
    assert not notes
    return problem.start.state(problem.space, {})[0]


def test_positions_order_a_start():
    grid = {"grid": {"domain": [0, "12/11"], "points": 12, "boundary": "periodic"}, "matrices": None}
    assert np.array_equal(start_of(study(table("x,q", X[::-1], X[::-1] ** 2)) | grid), X**2)
    shuffled = table("x,q", X[SHUFFLE], X[SHUFFLE] ** 2)
    assert np.array_equal(start_of(study(shuffled, stiffness=CHAIN, coordinates=X)), X**2)
    assert "not evenly spaced" in checked(study(table("x,q", (1 - np.cos(np.pi * X)) / 2, X)) | grid)[1]


def test_a_start_may_list_the_components_at_each_node():
    assert np.array_equal(start_of(study(table("ux,uy", VECTORS), stiffness=PLANE)), VECTORS.ravel())
    assert np.array_equal(start_of(study(table("uy,ux", VECTORS[:, ::-1]), stiffness=PLANE)), VECTORS.ravel())
    tables = study(table("x,ux,uy", X[SHUFFLE], VECTORS[SHUFFLE]), stiffness=PLANE, coordinates=X)
    assert np.array_equal(start_of(tables), VECTORS.ravel()) and checked(tables)[0].space.shape == (12, 2)
    with pytest.raises(InputError, match="third component is not zero"):
        checked(study(table("ux,uy,uz", VECTORS, X), stiffness=PLANE))


def test_snapshots_may_be_a_series_of_vectors_on_renumbered_nodes():
    squares, modes = np.linalg.eigh(PLANE)
    q = np.cos(np.sqrt(squares[:3]) * np.arange(5)[:, None]) @ modes[:, :3].T
    for step, values in enumerate(q.reshape(5, 12, 2)):
        order = np.roll(SHUFFLE, step)
        points, vectors = np.c_[X, 0 * X, 0 * X][order], np.c_[values, 0 * X][order]
        lines = np.argsort(order)[np.c_[:11, 1:12]]
        meshio.write_points_cells(f"u{step}.vtu", points, [("line", lines)], {"u": vectors})
    runs = {"snapshots": [{"q": "u*.vtu", "times": {"step": 1}}], "reduce": {"ranks": 2, "methods": "psd"}}
    problem = checked(study(stiffness=PLANE, coordinates=X) | runs | {"model": {"potential": 0}, "time": {}})[
        0
    ]
    assert np.array_equal(snapshots(problem)[0], q) and not problem.doubts


def test_a_potential_acts_only_where_the_weights_are_not_zero():
    weights = np.tile([1.0, 0.0], 12)
    q = snapshots(checked(study(potential="5 * q^2 / 2", stiffness=PLANE, weights=weights))[0])[0]
    exact = scipy.linalg.cosm(scipy.linalg.sqrtm(PLANE + np.diag(5 * weights))).sum(axis=1)
    np.testing.assert_allclose(q[-1], exact, atol=2e-4)
    with pytest.raises(InputError, match=r"12 unknowns have no mass .* condense"):
        checked(study(stiffness=PLANE, mass=weights))


@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_one_triangle_is_mirrored(half):
    mesh = checked(study(stiffness=half(PLANE), mass=half(abs(PLANE))))[0].space
    assert np.array_equal(mesh.stiffness.toarray(), PLANE) and np.array_equal(mesh.mass.toarray(), abs(PLANE))


@pytest.mark.parametrize(("scale", "count"), [(1, 1), (1, 6), (7, 4)])
def test_the_modes_of_a_superelement_are_not_fixed(scale, count):
    interface, inner = [0, 1, 10, 11], np.arange(2, 10)
    basis = np.zeros((12, 4 + count))
    basis[interface, :4] = np.eye(4)
    basis[inner, :4] = -np.linalg.solve(CHAIN[2:10, 2:10], CHAIN[2:10, interface])
    basis[inner, 4:] = scale * np.linalg.eigh(CHAIN[2:10, 2:10])[1][:, :count]
    stiffness = (basis.T @ CHAIN @ basis).round(12)
    problem, notes = checked(study(stiffness=stiffness, mass=basis.T @ basis, weights=np.ones(4 + count)))
    assert not len(problem.space.fixed) and not notes


def test_identity_rows_are_fixed_although_the_mass_still_couples_them():
    stiffness = CHAIN.copy()
    stiffness[[0, 1, -1, -2], [1, 0, -2, -1]] = 0
    tables = study(stiffness=stiffness, mass=(abs(CHAIN) + 2 * np.eye(12)) / 6)
    assert checked(tables)[0].space.fixed.tolist() == [0, 11]


@pytest.mark.parametrize(("heavy", "fixed"), [(1e5, []), (1e4 / 3, []), (1, [11])])
def test_a_stiff_mount_holds_only_a_light_mass(heavy, fixed):
    last = np.arange(12) == 11
    tables = study(stiffness=CHAIN + np.diag(1e4 * last), mass=np.where(last, heavy, 1))
    assert checked(tables)[0].space.fixed.tolist() == fixed
