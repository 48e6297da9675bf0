"""Derivatives in the potential, media, open ends and higher orders, each against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy import linalg, optimize, sparse, special

from liftrom.equations.discretisation import system_of
from liftrom.equations.schrodinger import schrodinger
from liftrom.equations.statement import Condition
from liftrom.equations.waves import waves
from liftrom.solvers.derivation import discrete_equation
from liftrom.solvers.full_order import SCHEMES
from liftrom.solvers.rates import Rates
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.forms import STIFFNESS, Form
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import checked_mesh
from liftrom.spaces.sites import CORNERS, POINTS, Sites
from liftrom.spaces.space import ALL, owners_of, sites_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol
from support.full_model import end, field, formula, line, relative, solve, wave

T = symbol("t")
both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


def sampled(expressions, grid, t):
    return np.array([evaluate(f, grid.coordinates(ALL) | {"t": t}) for f in expressions])


def orders(equation, grid, solutions, scheme, dt, duration, power=1):
    """The observed orders in the maximum norm, as the grid is halved twice and the step to this `power`."""
    fields = [*solutions, *(q.diff(T) for q in solutions)] if equation.second_order else solutions
    errors, spacings = [], []
    for factor in (1, 2, 4):
        space, steps = grid.resized([n * factor for n in grid.shape]), round(duration / dt) * factor**power
        last = solve(
            equation, space, Timeline(duration / steps, 2, steps, scheme=scheme), sampled(fields, space, 0)
        )
        errors.append(abs(last[:, -1] - sampled(fields, space, duration))[: len(solutions)].max())
        spacings.append(space.axes[0].spacing)
    return np.diff(np.log(errors)) / np.diff(np.log(spacings))


def manufactured(potential, grid, solutions, clamped=(), **coefficients):
    """The equation whose sources and ends make these the solutions, by the calculus of variations."""
    axes, exact = list(map(symbol, grid.axis_names)), {name: formula(q) for name, q in solutions.items()}
    plain, fields, ends = wave(potential, *map(field, exact)), [], []
    reads = {name: (name, ()) for name in exact}
    reads |= {s: (name, tuple(map(symbol, plain.derivative(s)))) for s, name in plain.slopes.items()}
    values = {symbol(s): exact[name].diff(*by) if by else exact[name] for s, (name, by) in reads.items()}
    for name, q in exact.items():
        u = field(name, **coefficients)
        source = u.density * (q.diff(T, 2) + u.damping * q.diff(T))
        source -= sum(
            (u.density * u.wave_speed**2 * q.diff(x) + u.viscosity * q.diff(x, T)).diff(x) for x in axes
        )
        for s, by in ((s, by) for s, (own, by) in reads.items() if own == name):
            stress = plain.potential.diff(symbol(s)).xreplace(values)
            source += (-1) ** len(by) * (stress.diff(*by) if by else stress)
        fields.append(replace(u, source=source))
        for number, (x, axis) in enumerate(zip(axes, grid.axes, strict=True)):
            at = [sympy.Rational(axis.low), sympy.Rational(axis.high)]
            for side, kind in enumerate(axis.ends):
                value = (q.diff(x) if kind == "neumann" else q).subs(x, at[side])
                value -= q.subs(x, at[0]) if kind == "periodic" else 0
                if side or kind != "periodic":
                    ends.append(Condition(name, number, side, kind, value, clamped=(number, side) in clamped))
    return waves(plain.potential, fields, plain.slopes, ends), grid, list(exact.values())


def square(first, second, points=12):
    return Grid((Axis(0, 1, points, first), Axis(0, 1, points, second)))


MEMBRANE, BAR = "(q_x^2 + q_y^2)/2 + (q_x^2 + q_y^2)^2/8", "q_xx^2/200"
PLATE = "(q_xx^2 + q_yy^2 + 0.6*q_xx*q_yy + 1.4*q_xy^2)/200"
EVERY_END = [(axis, side) for axis in (0, 1) for side in (0, 1)]
MANUFACTURED = {
    "membrane, moving frame": lambda: manufactured(
        MEMBRANE, square("dirichlet", "dirichlet"), {"q": "sin(x + 2*y - t)/3"}, wave_speed=0
    ),
    "membrane, twisted": lambda: manufactured(
        MEMBRANE, square("periodic", "neumann"), {"q": "(x + sin(2*pi*x)*cos(pi*y)/8)*cos(t)/2"}
    ),
    "two fields, sheared": lambda: manufactured(
        "(u_x + v_y)^2/2 + (u_y + v_x)^2/4 + u*v_x/3",
        square("dirichlet", "periodic"),
        {"u": "sin(x + 2*pi*y - t)", "v": "x*cos(2*pi*y + t)"},
    ),
    "hinged bar": lambda: manufactured(
        BAR + " + q_x^4/8",
        line(0, 1, 16, "dirichlet"),
        {"q": "sin(pi*x)*cos(t)/3 + x*sin(t)/2"},
        wave_speed=0,
    ),
    "shaken clamp": lambda: manufactured(
        f"(1 + x)*{BAR}",
        line(0, 1, 24, "dirichlet"),
        {"q": "sin(pi*x)^2*cos(t) + sin(2*t)"},
        EVERY_END,
        wave_speed=0,
    ),
    "tilted slide": lambda: manufactured(
        BAR, line(0, 1, 16, "neumann"), {"q": "cos(pi*x)*cos(t) + x^2*sin(t)"}, wave_speed="1/2"
    ),
    "clamped plate": lambda: manufactured(
        PLATE,
        square("dirichlet", "dirichlet"),
        {"q": "(sin(pi*x)*sin(pi*y))^2*cos(t) + cos(pi*x)*cos(pi*y)*sin(t)"},
        EVERY_END,
        wave_speed=0,
    ),
    "hinged plate": lambda: manufactured(
        PLATE, square("dirichlet", "dirichlet"), {"q": "sin(pi*x)*sin(2*pi*y)*cos(t) + x*y*t"}, wave_speed=0
    ),
    "density and viscosity": lambda: manufactured(
        "q^4/4",
        line(0, 2, 30, "dirichlet-neumann"),
        {"q": "sin(x + 1)*cos(2*t)"},
        density="1 + x^2",
        viscosity="(1 + x)/20",
        wave_speed="1 - x/4",
        damping="x",
    ),
    "density in a plane": lambda: manufactured(
        "0", square("neumann", "dirichlet"), {"q": "cos(pi*x)*sin(pi*y)*cos(t)"}, density="1 + x*y"
    ),
    "a potential in t": lambda: manufactured(
        "(2 + sin(3*t))*(q^2 + q_x^2)/2 + (q - x*t)^4/4", line(0, 2, 30, "dirichlet"), {"q": "sin(x - t)"}
    ),
}


@both_schemes
@pytest.mark.parametrize("name", MANUFACTURED)
def test_manufactured_solutions(name, scheme):
    stiff = scheme == "leapfrog" and any(word in name for word in ("bar", "clamp", "slide", "plate"))
    found = orders(*MANUFACTURED[name](), scheme, 0.004 if stiff else 0.02, 0.4, 1 + stiff)
    assert found == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann", "neumann-dirichlet"])
def test_the_corners_give_the_usual_stencil_and_come_by_blocks(boundary):
    grid = Grid((Axis(0, 1, 5, boundary), Axis(0, 2, 4, "dirichlet-neumann"), Axis(0, 3, 3, "periodic")))
    form = Form("sites", given=CORNERS, products=tuple((1.0, (x, x)) for x in "xyz"))
    blocks = [slice(start, min(start + 7, grid.size)) for start in range(0, grid.size, 7)]
    found = np.vstack([form.matrix_rows(grid, rows, {}).toarray() for rows in blocks])
    assert relative(found, STIFFNESS.matrix_rows(grid, ALL, {}).toarray()) < 1e-14
    sites = [sites_of(grid, CORNERS, rows, ()) for rows in blocks]
    assert sum(own.weights.sum() for own in sites) == pytest.approx(6)
    for rows, own in zip(blocks, sites, strict=True):
        assert set(owners_of(grid, CORNERS, own.numbers)) == set(range(grid.size)[rows])


def test_the_sites_keep_only_what_is_not_quadratic_at_rest():
    system = system_of(wave("a*(sqrt(1 + q_x^2) - 1) + q_xx^2", wave_speed=0), line(0, 1, 9, "dirichlet"))
    (remainder,) = system.forces
    slope = symbol("q_x")
    assert [remainder.energy.diff(slope, n).subs(slope, 0) for n in (2, 4)] == [0, -3 * symbol("a")]
    assert not system_of(wave(PLATE), square("dirichlet", "neumann")).forces


@pytest.mark.parametrize(("clamped", "root"), [(False, np.pi), (True, 4.730040745)])
def test_a_bar_rings_at_its_lowest_frequency_at_steps_far_beyond_its_highest(clamped, root):
    grid, ends = line(0, 1, 399, "dirichlet"), [end(side, "dirichlet", clamped=clamped) for side in (0, 1)]
    x = grid.axes[0].nodes - 0.5
    mode = np.cos(root * x) - clamped * np.cos(root / 2) / np.cosh(root / 2) * np.cosh(root * x)
    timeline = Timeline(2 * np.pi / root**2 / 200, 9, 25)  # The fastest mode turns 900 radians in a step.
    q = solve(wave("q_xx^2/2 + q_x^4", wave_speed=0, ends=ends), grid, timeline, [mode / 1e3, 0 * mode])[0]
    assert relative(q, np.outer(np.cos(root**2 * timeline.times), mode / 1e3)) < 1e-3


def test_a_clamped_disc_has_the_frequency_of_its_bessel_functions():
    root = optimize.brentq(lambda k: special.j0(k) * special.i1(k) + special.i0(k) * special.j1(k), 3, 4)
    equation, errors = wave("(q_rr + q_r/r)^2/2", wave_speed=0, ends=[end(1, "dirichlet", clamped=True)]), []
    for points in (40, 80):
        rates = Rates(discrete_equation(equation, line(0, 1, points, "neumann-dirichlet", "polar")))
        squares = linalg.eigvalsh(-rates.linear({})[:, :points].toarray(), rates.mass_at({}).toarray())
        errors.append(squares[0] ** 0.25 - root)
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.2)


def test_a_mesh_takes_a_new_set_of_sites_as_data():
    chain = line(0, 21, 20, "dirichlet")
    differences = sparse.csr_array(np.diff(np.pad(np.eye(20), [(1, 1), (0, 0)]), axis=0))
    bonds = Sites(np.arange(21), np.ones(21), places={}, operators={"stretch": differences})
    mesh = replace(checked_mesh(chain.stiffness_rows(ALL)), site_sets={POINTS: bonds})
    equation, start = (
        waves(symbol("stretch") ** 4, slopes={"stretch": "q"}),
        np.sin(np.arange(40)).reshape(2, 20),
    )
    runs = (solve(*both, Timeline(0.02, 9, 5), start) for both in [(equation, mesh), (wave("q_x^4"), chain)])
    assert relative(*runs) < 1e-7


def test_a_stiff_plate_swings_far_at_large_steps():
    grid = square("dirichlet", "dirichlet", 31)
    equation = wave("(q_xx + q_yy)^2/2 + 20*(q_x^2 + q_y^2)^2", wave_speed=0)
    start = sampled([formula("sin(pi*x)*sin(pi*y)/10"), formula("0")], grid, 0)
    coarse, fine = (solve(equation, grid, Timeline(0.004 / n, 11, 10 * n), start)[0] for n in (1, 4))
    linear = np.outer(np.cos(2 * np.pi**2 * 0.04 * np.arange(11)), start[0])
    assert relative(coarse, fine) < 0.01 < 0.3 < relative(linear, fine)


@both_schemes
def test_a_pulse_into_a_faster_layer_reflects_a_third_with_its_own_sign(scheme):
    grid, speed = line(-20, 20, 1600, "dirichlet"), "(1 + heaviside(x))"
    pulse = formula("exp(-(x + 8 - t)^2)")
    equation = wave("0", wave_speed=speed, density=f"1/{speed}^2")
    q = solve(
        equation, grid, Timeline(0.01, 2, 1400, scheme=scheme), sampled([pulse, pulse.diff(T)], grid, 0)
    )
    expected = formula("exp(-(x + 6)^2)/3 + 4/3*exp(-(x/2 - 6)^2)")
    assert abs(q[0, -1] - sampled([expected], grid, 0)[0]).max() < 3e-3


@both_schemes
@pytest.mark.parametrize("across", [(), (Axis(0, 1, 3, "periodic"),)])
def test_pulses_leave_through_absorbing_ends(across, scheme):
    grid, u = Grid((Axis(-6, 6, 120, "neumann", (True, True)), *across)), field(wave_speed=2, density=3)
    equation = wave("0", u, ends=[end(side, "neumann", impedance=u.impedance) for side in (0, 1)])
    q = formula("exp(-(x - 1 - 2*t)^2) - exp(-(x + 2*t)^2)")
    assert orders(equation, grid, [q], scheme, 0.02, 3) == pytest.approx(2, abs=0.12)


@pytest.mark.parametrize("order", [4, 8])
@pytest.mark.parametrize(
    ("boundary", "q"),
    [("periodic", "exp(sin(2*x))"), ("dirichlet", "sin(x)*exp(cos(x))"), ("neumann-dirichlet", "cos(5*x/2)")],
)
def test_the_stiffness_has_its_order_in_a_smooth_medium(order, boundary, q):
    x, q, c, errors, spacings = symbol("x"), formula(q), formula("2 + cos(2*x)"), [], []
    for points in (40, 80):
        grid = replace(line(0, np.pi, points, boundary), order=order)
        values, expected = sampled([q, -(c * q.diff(x)).diff(x)], grid, 0)
        found = Form("stiffness", c).matrix_rows(grid, ALL, {})
        assert abs(found - found.T).max() < 1e-12
        errors.append(abs(found @ values / grid.weights(ALL) - expected).max())
        spacings.append(grid.axes[0].spacing)
    assert np.log(np.divide(*errors)) / np.log(np.divide(*spacings)) == pytest.approx(order, abs=0.25)


@both_schemes
@pytest.mark.parametrize(("order", "points", "dt"), [(4, 8, 0.004), (8, 8, 0.0002)])
def test_a_standing_wave_converges_at_the_grids_order(order, points, dt, scheme):
    grid = replace(square("dirichlet", "neumann", points), order=order)
    q, errors = formula("sin(3*pi*x)*cos(4*pi*y)*cos(5*pi*t)"), []
    for space in (grid.resized([2 * points - 1, 2 * points]), grid.resized([4 * points - 1, 4 * points])):
        timeline = Timeline(dt / 20, 2, round(2 / dt), scheme=scheme)
        errors.append(abs(solve(wave("0"), space, timeline, sampled([q, 0 * q], space, 0))[0, -1]).max())
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.35)


def test_a_coherent_state_follows_a_moving_trap():
    # The centre obeys s'' = t/2 - s, and so s = t/2 is a solution.
    psi = formula("exp(-(x - t/2)^2/2 + 1j*(x/2 - 5*t/8))")
    equation = schrodinger(formula("(x - t/2)^2*rho/2"), formula("1/2"))
    found = orders(equation, line(-8, 8, 80, "periodic"), psi.as_real_imag(), "midpoint", 0.1, 1)
    assert found == pytest.approx(2, abs=0.12)


def test_the_two_components_of_manakovs_soliton():
    equation = schrodinger(formula("-rho^2/2 + rho_b/4"), dict.fromkeys("ab", formula("1/2")))
    a, b = (formula(f"{f}*exp(1j*x)/cosh(x - t)").as_real_imag() for f in ("0.6", "0.8*exp(-1j*t/4)"))
    found = orders(equation, line(-20, 20, 400, "periodic"), [a[0], b[0], a[1], b[1]], "midpoint", 0.1, 1)
    assert found == pytest.approx(2, abs=0.12)
