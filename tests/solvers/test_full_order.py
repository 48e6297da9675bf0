"""Every path through the kernels, against the schemes' definitions in plain NumPy."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs

from liftrom.equations.discretisation import system_of
from liftrom.equations.kgz import kgz
from liftrom.equations.schrodinger import schrodinger
from liftrom.equations.statement import Given
from liftrom.errors import InputError
from liftrom.solvers import fused
from liftrom.solvers.full_order import SCHEMES, StepFailed, check_scheme, solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate
from support.full_model import end, field, formula, line, relative, solve, wave

BOUNDARIES = ("periodic", "dirichlet", "neumann", "neumann-dirichlet")
GRIDS = [
    Grid(tuple(Axis(0, 1 + axis, n, BOUNDARIES[(axis + shift) % 4]) for axis, n in enumerate(shape)))
    for shape in [(19,), (7, 8), (3, 9), (5, 4, 6)]
    for shift in range(4)
]
POINT = {"a": 0.7, "b": 3.0}


def mesh(consistent, n=70):
    """A ring of uneven elements with a few long springs. Node 20 is fixed."""
    random, nodes = np.random.default_rng(1), np.arange(n)
    left, right = np.append(nodes, nodes[::9]), np.append(np.roll(nodes, -1), nodes[::9] // 2 + 30)
    difference, sizes = np.eye(n)[right] - np.eye(n)[left], random.uniform(0.1, 0.2, len(left))
    free = np.diag(1.0 * (nodes != 20))
    stiffness = free @ difference.T @ (difference / sizes[:, None])
    mass = free @ (abs(difference).T * sizes @ abs(difference) + np.diag(sizes @ abs(difference))) @ free / 6
    weights = mass.sum(axis=1)
    mass = (mass if consistent else np.diag(weights)) + np.eye(n) - free
    given = {"K": sparse.csr_array(stiffness), "D": sparse.csr_array(stiffness @ free / 50), "F": weights**2}
    given["M"] = sparse.csr_array(mass)
    return Mesh(given["K"], given["M"], weights, nodes[:, None] / n, given)


GIVEN = (
    Given("stiffness", "K", formula("a")),
    Given("damping", "D", formula("b")),
    Given("load", "F", formula("sin(b*t)")),
    Given("load", "F", formula("a")),
)
PLANE = Grid((Axis(0, 2, 9, "neumann"), Axis(0, 3, 18, "dirichlet")))
TWO = [field("u", damping="a"), field("v", wave_speed="a", source="x*cos(b*t)")]
HELD = [end(0, "dirichlet", "sin(t)", of="u"), end(1, "neumann", "a*t", of="v")]
CASES = {
    "in space": (
        wave(
            "(1 + x)*(1 - cos(q)) + y*q^2", wave_speed="1 + sin(a*x*y)/2", damping="a*x", source="sech(x - t)"
        ),
        PLANE,
    ),
    "two fields": (wave("u*v + u^2*v^2", *TWO, ends=[*HELD, end(1, "dirichlet", "x", 1, "v")]), PLANE),
    "held across": (
        wave("u*v + u^2*v^2", *TWO, ends=[end(1, "dirichlet", "x", 1, "v"), end(0, "dirichlet", 1, 1, "u")]),
        Grid((Axis(0, 2, 9, "periodic"), Axis(0, 3, 8, "neumann"), Axis(0, 1, 3, "dirichlet"))),
    ),
    "unlike speeds": (wave("u^2*v^2", field("u"), field("v", wave_speed="a")), PLANE),
    "moving end": (wave("q^4", ends=[end(0, "dirichlet", "exp(-(x - t)^2)", axis=1)]), PLANE),
    "twisted": (
        wave("1 - cos(q)", damping="a", source="b", ends=[end(1, "periodic", "a")]),
        line(0, 5, 40, "periodic"),
    ),
    "slopes": (
        wave("q_x^2/2 + q_x^4/40 + x*q^4", wave_speed=0, ends=[end(1, "dirichlet", "sin(t)/9")]),
        line(0, 5, 37, "neumann-dirichlet"),
    ),
    "medium": (
        wave("q^4", density="1/c^2", wave_speed="c", damping="a*x"),
        replace(PLANE, order=8, media={"c": 1 + np.random.default_rng(0).random(PLANE.size) / 2}),
    ),
    "open": (
        wave(
            "q^4", density="a + x", wave_speed="1 + y/9", ends=[end(1, "neumann", impedance=formula("a*y"))]
        ),
        Grid((Axis(0, 2, 9, "neumann", (False, True)), PLANE.axes[1])),
    ),
    "viscous plate": (
        wave(
            "(q_xx + q_yy)^2/2e3 + (q_x^2 + q_y^2)^2/40 + sin(t)*q^2",
            viscosity="a/9",
            density="b",
            ends=[end(0, "dirichlet", "x*sin(t)/9", axis=1, clamped=True)],
        ),
        PLANE,
    ),
    "spherical": (wave("q^4"), line(0, 5, 40, "neumann-dirichlet", "spherical")),
    "contact": (wave("max(-q, 0)^2.5 + abs(q)^b"), line(0, 5, 33, "dirichlet")),
    "lumped": (wave("q^4", damping="a"), mesh(consistent=False)),
    "lumped, given": (wave("q^4", given=GIVEN), mesh(consistent=False)),
    "two masses": (
        wave("q^4", given=(Given("mass", "M"), Given("mass", "D", formula("a"))), damping="b"),
        mesh(consistent=True),
    ),
    "consistent": (wave("q^4", given=GIVEN, damping="a*x", source="x*t"), mesh(consistent=True)),
    "condensate": (
        schrodinger(formula("x^2*rho + rho^2"), formula("a"), [end(0, "dirichlet", "exp(1j*t)/9", 1, "psi")]),
        PLANE,
    ),
    "condensate on a mesh": (schrodinger(formula("rho^2")), mesh(consistent=True)),
    "kgz on a mesh": (kgz(), mesh(consistent=True)),
    "kgz": (kgz(), line(0, 5, 40, "neumann")),
}
RUNS = [
    (name, scheme)
    for name in CASES
    for scheme in SCHEMES
    if scheme == "midpoint" or CASES[name][0].second_order
]


def rates(system, space, y, t):
    """y', term by term."""
    point = POINT | {"t": t}
    fields, totals = dict(zip(system.fields, y, strict=True)), dict(zip(system.fields, 0 * y, strict=True))
    for name, terms in system.rates.items():
        for term in terms:
            totals[name] += evaluate(term.coefficient, point) * (
                term.form.matrix_rows(space, ALL, point) @ fields[term.fields[0]]
                if term.fields
                else term.form.vector_rows(space, ALL, point)
            )
    for local in system.forces:
        sites = local.on(space, ALL)
        _, gradient = local.energy_and_gradient(sites.weights, sites.operators, fields, point | sites.places)
        for name, force in gradient.items():
            target, factor = system.conjugate(name)
            totals[target] += float(factor) * force
    masses = dict.fromkeys(totals, space.mass_rows(ALL)) | {
        name: sum(evaluate(t.coefficient, point) * t.form.matrix_rows(space, ALL, point) for t in terms)
        for name, terms in (system.inertia or {}).items()
    }
    return np.array([np.linalg.solve(masses[name].toarray(), total) for name, total in totals.items()])


def defect(equation, space, timeline, y):
    """By how much the snapshots, one a step, miss the scheme's equations."""
    system, dt, y = system_of(equation, space), timeline.step, y.swapaxes(0, 1)
    times = timeline.start + dt * np.arange(len(y))
    if timeline.scheme == "midpoint":
        middles = zip((y[1:] + y[:-1]) / 2, times + dt / 2, strict=False)
        return relative(np.diff(y, axis=0) / dt, np.array([rates(system, space, *m) for m in middles]))
    q, p = np.split(y, 2, axis=1)
    pushes = np.array([rates(system, space, *now)[q.shape[1] :] for now in zip(y, times, strict=True)])
    halves = np.diff(q, axis=0) / dt
    return max(relative((p + dt / 2 * pushes)[:-1], halves), relative((p - dt / 2 * pushes)[1:], halves))


def noise(equation, space, size=0.05):
    state = size * np.random.default_rng(0).standard_normal((len(equation.fields), space.size))
    state[len(state) // 2 :, space.weights(ALL) == 0] = 0
    return state


@pytest.mark.parametrize(
    ("name", "scheme", "dt"),
    [(*run, dt) for run in RUNS for dt in ((0.002, 0.03, 0.4) if run[1] == "midpoint" else (0.02,))],
)
def test_every_step_satisfies_its_scheme(name, scheme, dt):
    (equation, space), timeline = CASES[name], Timeline(dt, 7, start=0.3, scheme=scheme)
    y = solve(equation, space, timeline, noise(equation, space), POINT)
    # Round-off in q is eps / (frequency × dt/2)² in its acceleration.
    assert defect(equation, space, timeline, y) < (1e-11 if dt < 0.01 else 1e-12)


WEIGHTS = {2: [-2, 1], 4: [-5 / 2, 4 / 3, -1 / 12], 8: [-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]}


def extended(axis, reach):
    """The identity, with rows for so many ghosts at each end."""
    rows = np.eye(axis.points)
    if axis.boundary == "periodic":
        return np.pad(rows, [(reach, reach), (0, 0)], "wrap")
    low, high = (int(kind == "dirichlet") for kind in axis.ends)
    rows = np.pad(rows, [(low, high), (0, 0)])
    before, after = -rows[:0:-1] if low else rows[::-1], -rows[-2::-1] if high else rows[::-1]
    return np.vstack([before, rows, after])[len(before) + low - reach :]


def dense_laplacian(grid):
    total, weights = 0, WEIGHTS[grid.order]
    for number, axis in enumerate(grid.axes):
        rows, reach = extended(axis, len(weights) - 1), len(weights) - 1
        second = sum(weights[abs(k - reach)] * rows[k : k + axis.points] for k in range(2 * reach + 1))
        before, after = (
            np.eye(int(np.prod(sizes))) for sizes in (grid.shape[:number], grid.shape[number + 1 :])
        )
        total = total + np.kron(np.kron(before, second / axis.spacing**2), after)
    return total


@pytest.mark.parametrize("dt", [0.01, 0.6])
@pytest.mark.parametrize("grid", GRIDS)
def test_sweeps_and_transforms_satisfy_the_midpoint_rule(grid, dt):
    d = dense_laplacian(grid)

    def sine_gordon(q, p):
        return [p, q @ d - np.sin(q)]

    def zakharov(q1, q2, phi, p1, p2, varphi):
        w = q1**2 + q2**2
        return [p1, p2, varphi @ d, q1 @ d - (1 + phi + w) * q1, q2 @ d - (1 + phi + w) * q2, phi + w]

    for equation, rate in ((wave("1 - cos(q)"), sine_gordon), (kgz(), zakharov)):
        y = solve(equation, grid, Timeline(dt, 7), noise(equation, grid, 0.003))
        assert relative(np.diff(y, axis=1) / dt, np.array(rate(*(y[:, 1:] + y[:, :-1]) / 2))) < 1e-11


@pytest.mark.parametrize(
    "grid",
    [*GRIDS, *(replace(grid, order=8) for grid in GRIDS[:8]), *(replace(g, order=4) for g in GRIDS[8:])],
)
def test_the_fused_pass_is_leapfrog_however_it_is_blocked(grid, monkeypatch):
    equation, d, dt = wave("1 - cos(q)", source="cos(t)"), dense_laplacian(grid), 0.02
    (q, p), expected = noise(equation, grid), []
    for step in range(31):
        expected.append([q, p])
        p = p + dt / 2 * (d @ q - np.sin(q) + np.cos(step * dt))
        q = q + dt * p
        p = p + dt / 2 * (d @ q - np.sin(q) + np.cos((step + 1) * dt))
    slabs, deepest = grid.shape[0], 2 * grid.shape[0] // grid.order
    for blocking, every in product(
        [(slabs, 1), (1, min(3, deepest)), (2, deepest), (3, min(2, deepest))], (1, 5)
    ):
        monkeypatch.setattr(fused, "_blocking", lambda *_, blocking=blocking: blocking)
        y = solve(equation, grid, Timeline(dt, 30 // every + 1, every, scheme="leapfrog"), expected[0])
        assert relative(y.swapaxes(0, 1), np.array(expected[::every])) < 1e-12


@pytest.mark.parametrize(
    ("shape", "order"), [((70_000,), 2), ((300, 210), 2), ((50, 40, 45), 2), ((70, 900), 8)]
)
def test_a_grid_beyond_the_cache_gives_the_run_of_its_matrices(shape, order):
    grid = Grid(tuple(Axis(0, n, n, kind) for n, kind in zip(shape, BOUNDARIES, strict=False)), order=order)
    same = Mesh(grid.stiffness_rows(ALL), grid.mass_rows(ALL), grid.weights(ALL), np.empty((grid.size, 0)))
    equation, timeline = wave("q^4", damping="a"), Timeline(0.3, 3, 23, scheme="leapfrog")
    runs = [solve(equation, space, timeline, noise(equation, grid), {"a": 0.01}) for space in (grid, same)]
    assert relative(*runs) < 1e-12


@pytest.mark.parametrize(("name", "scheme"), RUNS)
def test_resuming_from_a_snapshot_gives_the_same_run(name, scheme):
    (equation, space), timeline = CASES[name], Timeline(0.02, 20, 3, start=-1, scheme=scheme)
    whole = solve(equation, space, timeline, noise(equation, space), POINT)
    rest = [
        chunk.copy() for chunk in solve_in_chunks(equation, space, POINT, timeline, whole[:, 7], 5, done=8)
    ]
    assert relative(np.concatenate(rest, axis=1), whole[:, 8:]) < 1e-12


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["in space", "two fields", "consistent"])
def test_what_is_kept_from_one_point_does_not_reach_the_next(name, scheme):
    (equation, space), timeline = CASES[name], Timeline(0.02, 4, scheme=scheme)
    solve(equation, space, replace(timeline, step=0.01), noise(equation, space), {"a": 0.2, "b": 1})
    assert (
        defect(equation, space, timeline, solve(equation, space, timeline, noise(equation, space), POINT))
        < 1e-12
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fixed_node_stays_even_where_its_force_is_not_finite(scheme):
    equation, space = wave("q*log(q)/100"), mesh(consistent=True)
    state = np.array([1.0 * (space.weights(ALL) > 0), np.zeros(space.size)])
    y = solve(equation, space, Timeline(0.01, 4, scheme=scheme), state)
    assert not y[:, :, 20].any() and y[0, -1, 21] < 0.99


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_subnormal_number_is_saved_and_the_processor_is_left_as_it_was(scheme):
    grid, state = line(0, 2000, 2000, "dirichlet"), np.zeros((2, 2000))
    state[0, 0] = 1
    y = solve(wave("q^4", damping="a"), grid, Timeline(0.01, 2, 400, scheme=scheme), state, POINT)
    assert abs(y[y != 0]).min() >= 1e-50
    assert np.float64(1e-300) * 1e-10 * 1e10 == pytest.approx(1e-300, abs=0, rel=1e-9)


@pytest.mark.parametrize(("points", "damping"), [(20, 0), (400, 0), (400, "a")])
def test_a_step_that_does_not_converge_says_so(points, damping):
    with pytest.raises(StepFailed, match=r"did not converge at t = 0\. Try a smaller step"):
        grid = line(-20, 20, points, "periodic")
        solve(
            wave("-q^4" if damping else "q^4", damping=damping),
            grid,
            Timeline(1.0, 3),
            np.full((2, points), 5.0),
            POINT,
        )


@pytest.mark.parametrize("space", [line(0, 9, 70, "periodic"), line(0, 9e3, 70_000, "periodic"), mesh(False)])
def test_a_leapfrog_run_that_blows_up_says_when(space):
    # q'' = 2 q³ has the solution 1 / (1 - t).
    state = np.ones((2, space.size))
    with pytest.raises(StepFailed, match=r"stopped being finite after t = 1\. Try a smaller step"):
        solve(wave("-q^4/2"), space, Timeline(0.01, 9, 25, scheme="leapfrog"), state)


@pytest.mark.parametrize(
    ("equation", "space"),
    [
        *(case for case in CASES.values() if case[0].second_order),
        (wave("q^4"), line(0, 5, 400, "neumann-dirichlet", "spherical")),
        (wave("q^4"), mesh(consistent=True, n=350)),
    ],
)
def test_the_step_that_a_refusal_names_is_the_largest_stable_one(equation, space):
    state, size = noise(equation, space, 0.3), len(equation.pairs) * space.size
    with pytest.raises(InputError, match=r"^step: .* for a=0.7, b=3\. The largest") as refusal:
        check_scheme(equation, space, POINT, Timeline(2, 2, scheme="leapfrog"), state)
    step = float(str(refusal.value).split("start is ")[1].split(". ")[0])
    check_scheme(equation, space, POINT, Timeline(step, 2, scheme="leapfrog"), state)
    system = system_of(equation, space)
    mode, rest = np.random.default_rng(0).standard_normal(size), rates(system, space, state, 0)

    def stiffness(v):
        moved = state + 1e-7 * np.append(v, 0 * v).reshape(state.shape)
        return (rest - rates(system, space, moved, 0)).ravel()[size:] / 1e-7

    (largest,), _ = eigs(LinearOperator((size, size), stiffness), 1, which="LR", v0=mode, tol=1e-3, ncv=20)
    assert 0.985 < step * np.sqrt(largest.real) / 2 <= 1.0001


def test_the_curvature_of_the_potential_counts():
    grid, timeline = line(0, 10, 10, "periodic"), Timeline(1, 2, scheme="leapfrog")
    check_scheme(wave("q^4"), grid, {}, timeline, np.zeros((2, 10)))
    with pytest.raises(InputError, match=r"at the start is 0\.5\. "):
        check_scheme(wave("q^4"), grid, {}, timeline, np.ones((2, 10)))


@pytest.mark.parametrize(
    ("name", "scheme"), [("kgz", "leapfrog"), ("condensate", "leapfrog"), ("kgz", "euler")]
)
def test_a_scheme_that_does_not_apply_names_one_that_does(name, scheme):
    equation, space = CASES[name]
    check_scheme(equation, space, POINT, Timeline(9, 2), noise(equation, space))
    with pytest.raises(InputError, match=r"^scheme: .*midpoint"):
        check_scheme(equation, space, POINT, Timeline(0.001, 2, scheme=scheme), noise(equation, space))
