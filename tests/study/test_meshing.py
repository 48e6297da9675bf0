import meshio
import numpy as np
import pytest
from scipy import sparse

from liftrom.errors import InputError
from liftrom.spaces.cells import Body
from support.command import REPOSITORY
from support.meshes import CLAMP, bar, saved, unit_body
from support.problems import checked, snapshots

DRUM = f"mesh.file='{REPOSITORY / 'examples/drum.msh'}'"
WAVE = "model={potential=0, q0=0}"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model.poisson=0.5"], r"\[model\] poisson: it is 0.5.*incompressible"),
        (["model.poisson=nu", "parameters.train.nu=[0.3, 0.6]"], "poisson: it is 0.6 for nu=0.6"),
        (["model.young=1 - x"], r"young: it is 0 at x=1\b.*above zero"),
        (["model.material=neohookean"], "Did you mean 'neo-hookean'"),
        (["model={equation='solid', material='linear', young=1}"], "poisson: missing"),
        (["model={material='linear'}"], 'Add equation = "solid"'),
        (["model.source=[0, 0, 1]"], "source: it has 3 components, but the mesh has 2 axes"),
        (["model.u0=x"], "u0: 'x' is not a vector"),
        (["parameters.train.J=[1]"], "J belongs to a solid"),
        (["mesh={box=[0, 1], cells=4}"], "a solid needs two or three axes"),
        (["mesh.order=3"], "order: .* Use 1 or 2"),
        (["mesh.cells=[40000, 40000]"], "cells: .* too large to assemble and factor"),
        (["mesh.boundary='dirichlet'"], r"Start each with \[\[mesh.boundary\]\]"),
        (["mesh.boundary=[{on={x=2.1}, dirichlet=0}]"], r"#1\] on: it selects nothing.* nearest has x = 2\b"),
        (["mesh.boundary=[{on='left', dirichlet=0}]"], "no group 'left'. It has none"),
        ([DRUM, "mesh.boundary=[{on='rm', dirichlet=0}]"], "no group 'rm'. Did you mean 'rim'"),
        (["mesh.boundary=[{on={x=2, y=0}, traction=[1, 0]}]"], "no whole facet"),
        (["mesh.boundary=[{on='all', traction=1}]"], "Give one for each of ux, uy"),
        (["mesh.boundary=[{on='all', traction=['log(x - 1)', 0]}]"], r"#1\] traction: it is nan at x="),
        (["mesh.boundary=[{on='all', neumann=1}]"], "Use traction"),
        (["mesh.boundary=[{on='all'}]"], "exactly one of dirichlet"),
        (["mesh.boundary=[{on='all', dirichlet='exp(x * t)'}]"], "mixes the position with t"),
        (["mesh.boundary=[{on='all', dirichlet='1 / x'}]"], "not finite at x=0"),
        (["mesh={box=[[0, 1], [0, 1]], cells=1, boundary=[{on='all', dirichlet=0}]}"], "every node is fixed"),
        ([WAVE, "mesh.boundary=[{on='all', dirichlet='free'}]"], "only a component of a solid"),
        ([WAVE, "model.potential=q_xx**2"], r"second derivative, which the elements of \[mesh\] lack"),
        ([WAVE, DRUM, "mesh.boundary=[]", "model.potential=q_z**4"], "uses q_z, but the mesh has no axis z"),
        (["model={equation='kgz', psi0=0, phi0=0}"], "runs on a grid only"),
        (["grid={domain=[0, 1]}"], r"takes the place of \[grid\]"),
        ([DRUM, "mesh.boundary=[]", "outputs.a={value='ux', at=[0.9, 0.9]}"], "lies in no cell"),
        ([DRUM, "mesh.boundary=[]", "outputs.a={max='uz'}"], "uses uz, but the mesh has no axis z"),
        (["reduce={ranks=2, methods='lifted'}"], "cubature can"),
    ],
)
def test_bad_input_is_refused_with_its_cause(overrides, message):
    with pytest.raises(InputError, match=message):
        checked(bar(), *overrides)


SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
PRISM = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]])


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (PRISM, {"wedge": [range(6)]}, "wedge cells, which liftrom cannot assemble on"),
        (SQUARE, {"polygon": [range(4)]}, "polygon cells, which liftrom cannot assemble on"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "cell 1, .* is inverted"),
        (PRISM, {"triangle": [[0, 1, 5]]}, "must lie in the plane of x and y"),
        (SQUARE, {"vertex": [[0]]}, "holds no cells"),
    ],
)
def test_cells_that_cannot_be_assembled_are_refused(points, cells, message, tmp_path):
    file = saved(tmp_path / "part.vtu", Body(points, {kind: np.array(own) for kind, own in cells.items()}))
    with pytest.raises(InputError, match=f"part.vtu: .*{message}"):
        checked(bar(), f"mesh.file='{file}'")


def test_groups_are_read_from_sets_of_nodes_and_from_unnamed_tags(tmp_path):
    body = unit_body("quad", 2)
    points, left = np.c_[np.r_[[[9, 9]], body.points], np.zeros(10)], np.array([[1, 2], [2, 3]])
    cells = [("quad", body.cells["quad"] + 1), ("line", left)]
    meshio.write(tmp_path / "a.inp", meshio.Mesh(points, cells[:1], point_sets={"Left": np.unique(left)}))
    tags = {name: [np.ones(4, int), np.full(2, 7)] for name in ("gmsh:physical", "gmsh:geometrical")}
    meshio.write(tmp_path / "a.msh", meshio.Mesh(points, cells, cell_data=tags), "gmsh22")
    for file, on in (("a.inp", "left"), ("a.msh", 7)):
        boundaries = [{"on": on, "dirichlet": [0, "free"]}, {"on": on, "traction": [0, 1]}]
        mesh = checked(bar(boundaries), f"mesh.file='{tmp_path / file}'")[0].space
        assert mesh.body.points[:9] == pytest.approx(body.points)
        assert list(mesh.fixed) == list(2 * np.flatnonzero(mesh.body.points[:, 0] == 0))
        assert mesh.site_sets["boundary2"].weights.sum() == pytest.approx(1)


def test_a_medium_and_a_start_from_files_act_as_their_formulas(tmp_path):
    problem, _ = checked(bar(young="10 + x * y", u_t0=["0.1 * y * x", "0.1 * x"]))
    x, y = problem.space.body.points.T
    np.save(tmp_path / "e.npy", 10 + x * y)
    np.save(tmp_path / "v.npy", 0.1 * np.c_[y * x, x])
    files = {
        "define": {"stiff": {"file": str(tmp_path / "e.npy")}},
        "u_t0": {"file": str(tmp_path / "v.npy")},
    }
    assert snapshots(checked(bar(young="stiff", **files))[0]) == pytest.approx(snapshots(problem), abs=1e-10)


@pytest.fixture
def own_elements(tmp_path):
    """The bar's study as a user's own element library would state it, and the bar's snapshots."""
    problem, _ = checked(bar([CLAMP], u_t0=[0, "0.2 * x"]))
    mesh, sites = problem.space, problem.space.site_sets["points"]
    names = {"A": "ux_x", "B": "ux_y", "C": "uy_x", "D": "uy_y"}
    for name, matrix in {
        "M": mesh.mass,
        **{name: sites.operators[own] for name, own in names.items()},
    }.items():
        sparse.save_npz(tmp_path / name, matrix)
    np.save(tmp_path / "w", sites.weights)
    np.save(tmp_path / "p", problem.start.state(mesh, {})[1])
    strains = {"a": "A + (A**2 + C**2) / 2", "d": "D + (B**2 + D**2) / 2", "b": "(B + C + A * B + C * D) / 2"}
    model = {"potential": "2 * (a + d)**2 + 4 * (a**2 + d**2 + 2 * b**2)", "define": strains, "q0": 0}
    operators = {name: str(tmp_path / f"{name}.npz") for name in names}
    matrices = {"mass": str(tmp_path / "M.npz"), "fixed": mesh.fixed.tolist()}
    study = {
        "model": model | {"p0": {"file": str(tmp_path / "p.npy")}},
        "matrices": matrices | {"sites": {"weights": str(tmp_path / "w.npy"), **operators}},
        "time": {"step": 0.1, "end": 1},
    }
    return study, snapshots(problem)


def test_a_user_s_own_operators_give_the_same_solid(own_elements):
    study, expected = own_elements
    problem, warnings = checked(study)
    assert snapshots(problem) == pytest.approx(expected, abs=1e-10)
    assert not warnings


def test_sites_that_cannot_serve_are_refused(own_elements, tmp_path):
    study, _ = own_elements
    sparse.save_npz(tmp_path / "T", sparse.load_npz(tmp_path / "A.npz").T)
    np.save(tmp_path / "negative", -np.load(tmp_path / "w.npy"))
    for override, message in {
        f"matrices.sites.B='{tmp_path / 'T.npz'}'": r"sites\] B: T.npz is 90 × 72.* Transpose it",
        f"matrices.sites.weights='{tmp_path / 'negative.npy'}'": "weights that are positive",
        f"matrices.sites.sin='{tmp_path / 'A.npz'}'": "this is a function",
        "matrices.sites.A=nowhere.mtx": r"sites\] A: there is no file",
        "model.potential=q**4": "uses none of its operators",
        "model.potential=q**2 * A**2": "needs q at the sites",
        "model.q0=1": "fixed unknowns must stay at zero",
    }.items():
        with pytest.raises(InputError, match=message):
            checked(study, override)
