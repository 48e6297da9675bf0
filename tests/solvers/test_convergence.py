"""The full model against closed forms, each at the order that its scheme declares."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy.io import loadmat

from liftrom.equations.kgz import kgz
from liftrom.equations.schrodinger import schrodinger
from liftrom.equations.statement import Condition
from liftrom.equations.waves import waves
from liftrom.errors import InputError
from liftrom.solvers.full_order import SCHEMES
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol
from support.full_model import end, field, formula, line, relative, solve, wave
from support.shared_data import shared_file

T = symbol("t")
REFINEMENTS = (1, 2, 4)
both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


def sampled(expressions, grid, t):
    return np.array([evaluate(f, grid.coordinates(ALL) | {"t": t}) for f in expressions])


def refined(grid, factor):
    return replace(grid, axes=tuple(replace(axis, points=axis.points * factor) for axis in grid.axes))


def errors(equation, grid, fields, scheme, dt, duration, in_space=True):
    """Of all the fields and in the maximum norm, which shows a fault at an end."""
    found = []
    for factor in REFINEMENTS:
        space = refined(grid, factor) if in_space else grid
        timeline = Timeline(dt / factor, 2, round(duration / dt) * factor, scheme=scheme)
        last = solve(equation, space, timeline, sampled(fields, space, 0))[:, -1]
        found.append(abs(last - sampled(fields, space, duration))[: len(fields) // 2].max())
    return np.array(found)


def assert_converges(equation, grid, positions, scheme, dt, duration, in_space=True):
    fields = [*positions, *(q.diff(T) for q in positions)]
    found = errors(equation, grid, fields, scheme, dt, duration, in_space)
    assert -np.diff(np.log2(found)) == pytest.approx(SCHEMES[scheme].order, abs=0.12)


TWO_FIELDS = wave(
    "(u^2 + v^2 - 1)^2/2 + 0.64*v^2/2",
    field("u"),
    field("v"),
    ends=[end(0, "dirichlet", -1, of="u"), end(1, "dirichlet", 1, of="u")],
)
CLOSED_FORMS = {
    "breather": (
        wave("1 - cos(q)"),
        line(-20, 20, 200, "periodic"),
        ["4*atan(4/3*sin(0.6*t)/cosh(0.8*x))"],
        0.05,
        2,
    ),
    "speed x": (
        wave("0", wave_speed="x"),
        line(1, np.e, 50, "dirichlet"),
        ["sin(pi*log(x))*cos(sqrt(pi^2 + 1/4)*t)/sqrt(x)"],
        0.01,
        1.5,
    ),
    "spherical": (
        wave("0"),
        line(0, 8, 100, "neumann-dirichlet", "spherical"),
        ["((r - t)*exp(-(r - t)^2) + (r + t)*exp(-(r + t)^2))/(2*r)"],
        0.04,
        2,
    ),
    "two fields at rest": (
        TWO_FIELDS,
        line(-20, 20, 200, "dirichlet"),
        ["tanh(0.8*x)", "0.6/cosh(0.8*x)"],
        0.1,
        3,
    ),
    "two fields, boosted": (
        TWO_FIELDS,
        line(-20, 20, 200, "dirichlet"),
        ["tanh(x - 0.6*t)", "0.6/cosh(x - 0.6*t)"],
        0.1,
        3,
    ),
    "twisted ring": (
        wave("1 - cos(q)", ends=[end(1, "periodic", "2*pi")]),
        line(-15, 15, 150, "periodic"),
        ["4*atan(exp((x - 0.6*t)/0.8))"],
        0.1,
        3,
    ),
}


@both_schemes
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, scheme):
    equation, grid, positions, dt, duration = CLOSED_FORMS[name]
    assert_converges(equation, grid, list(map(formula, positions)), scheme, dt, duration)


@both_schemes
def test_the_toda_soliton_in_time(scheme):
    q = formula("log(1 + exp(2*(x - 1 - t*sinh(1)))) - log(1 + exp(2*(x - t*sinh(1))))")
    equation, lattice = wave("exp(-q_x) + q_x - 1", wave_speed=0), line(-30, 30, 60, "neumann")
    assert_converges(equation, lattice, [q], scheme, 0.05, 5, in_space=False)


@both_schemes
def test_a_driven_kink_settles_to_the_speed_of_mclaughlin_and_scott(scheme):
    equation, speeds = wave("1 - cos(q)", damping=0.1, source=0.1, ends=[end(1, "periodic", "2*pi")]), []
    for factor in REFINEMENTS:
        grid = line(-20, 20, 200 * factor, "periodic")
        kink = 4 * np.arctan(np.exp(grid.axes[0].nodes)) + np.arcsin(0.1)
        q = solve(equation, grid, Timeline(0.1 / factor, 6, 500 * factor, scheme=scheme), [kink, 0 * kink])[0]
        speeds.append((q[-1] - q[-2]).mean() * 40 / (2 * np.pi) / 50)
    # Their formula is only the first order in the drive, so the order shows in the differences.
    assert speeds[-1] == pytest.approx((1 + (4 / np.pi) ** 2) ** -0.5, abs=1e-3)
    assert np.log2(np.divide(*np.diff(speeds))) == pytest.approx(2, abs=0.1)


def manufactured(potential, grid, solutions, kinds=None, **coefficients):
    """The equation whose sources and ends make these the solutions. `kinds` are some fields' own ends."""
    axes, exact = list(map(symbol, grid.axis_names)), {n: formula(q) for n, q in solutions.items()}
    plain, fields, ends = wave(potential, *(field(name) for name in exact)), [], []
    values = {symbol(n): q for n, q in exact.items()}
    values |= {symbol(slope): exact[name].diff(axes[0]) for slope, name in plain.slopes.items()}
    area = axes[0] ** {None: 0, "polar": 1, "spherical": 2}[grid.symmetry]
    for name, q in exact.items():
        u = field(name, **coefficients)
        fluxes = [u.wave_speed**2 * q.diff(x) for x in axes]
        fluxes[0] += plain.potential.diff(symbol(f"{name}_x")).xreplace(values)
        source = q.diff(T, 2) + u.damping * q.diff(T) + plain.potential.diff(symbol(name)).xreplace(values)
        source -= sum((area * flux).diff(x) / area for x, flux in zip(axes, fluxes, strict=True))
        fields.append(replace(u, source=source))
        for number, (x, axis) in enumerate(zip(axes, grid.axes, strict=True)):
            low, high = sympy.Rational(axis.low), sympy.Rational(axis.high)
            for side, kind in enumerate((kinds or {}).get(name, axis.ends)):
                if kind != "periodic":
                    value = q if kind == "dirichlet" else q.diff(x)
                    ends.append(Condition(name, number, side, kind, value.subs(x, (low, high)[side])))
                elif side:
                    ends.append(Condition(name, number, 1, kind, q.subs(x, high) - q.subs(x, low)))
    return waves(plain.potential, fields, plain.slopes, ends), grid, list(exact.values())


STRING, MOVING = "q_x^2/4 + q_x^4/20 + x*q^2/2", {"q": "sin(x + 1)*cos(2*t) + x*t/2"}
UNLIKE = {"u": "sin(x + 1)*cos(2*t)", "v": "cos(2*x + 1)*cos(t)/2"}
MANUFACTURED = {
    "values": lambda: manufactured("q^4/4", line(0, 2, 40, "dirichlet"), MOVING, wave_speed="1 + x/4"),
    "slopes": lambda: manufactured("q^4/4", line(0, 2, 40, "neumann"), MOVING, wave_speed="1 + x/4"),
    "a twist in time": lambda: manufactured("0", line(0, 2, 40, "periodic"), {"q": "(x + sin(pi*x))*cos(t)"}),
    "string, unlike ends": lambda: manufactured(STRING, line(0, 2, 40, "neumann-dirichlet"), MOVING),
    "string, the other way": lambda: manufactured(
        STRING, line(0, 2, 40, "dirichlet-neumann"), MOVING, wave_speed=0
    ),
    "twisted string": lambda: manufactured(
        "q_x^4/20", line(0, 2, 40, "periodic"), {"q": "(x + sin(pi*x)/3)*cos(t)"}
    ),
    "fields with unlike ends": lambda: manufactured(
        "u^2*v^2",
        line(0, 2, 40, "neumann"),
        UNLIKE,
        {"u": ("dirichlet", "neumann"), "v": ("neumann", "dirichlet")},
    ),
    "strings with unlike ends": lambda: manufactured(
        "(1 + v^2)*u_x^2/2 + v_x^2/2",
        line(0, 2, 40, "neumann"),
        UNLIKE,
        {"u": ("dirichlet",) * 2},
        wave_speed=0,
    ),
    "disc": lambda: manufactured(
        "q^4/4", line(0, 2, 40, "neumann-dirichlet", "polar"), {"q": "cos(r)*cos(2*t)"}
    ),
    "annulus": lambda: manufactured(
        "0", line(1, 3, 40, "dirichlet-neumann", "polar"), {"q": "sin(r)*cos(2*t)"}, damping="r"
    ),
    "plane": lambda: manufactured(
        "y*q^2",
        Grid((Axis(0, 2, 24, "dirichlet-neumann"), Axis(0, 2, 20, "neumann-dirichlet"))),
        {"q": "sin(x + 2*y - 2*t)"},
        wave_speed="1 + x*y/8",
        damping="x",
    ),
}


@both_schemes
@pytest.mark.parametrize("name", MANUFACTURED)
def test_manufactured_solutions(name, scheme):
    assert_converges(*MANUFACTURED[name](), scheme, 0.02, 1)


def test_a_slope_that_no_given_force_can_hold_is_refused():
    equation = wave("q^2*q_x^2", ends=[end(1, "neumann", 1)])
    with pytest.raises(InputError, match=r"^boundary: the slope of q at the high end"):
        solve(equation, line(0, 1, 9, "neumann"), Timeline(0.1, 2), np.zeros((2, 9)))


FOCUSING = schrodinger(formula("-rho^2/2"), formula("1/2"))


@pytest.mark.parametrize(
    ("equation", "grid", "psi"),
    [
        (FOCUSING, line(-20, 20, 400, "periodic"), "exp(1j*x)/cosh(x - t)"),
        (
            schrodinger(formula("-rho^2/2"), formula("1/2"), [end(0, "dirichlet", "exp(1j*t/2)", of="psi")]),
            line(0, 20, 200, "dirichlet-neumann"),
            "exp(1j*t/2)/cosh(x)",
        ),
        (
            schrodinger(formula("(x^2 + y^2)*rho/2"), formula("1/2")),
            Grid((Axis(-6, 6, 32, "periodic"),) * 2),
            "(x + 1j*y)*exp(-(x^2 + y^2)/2 - 2j*t)",
        ),
    ],
    ids=["soliton", "a value in time", "vortex in a trap"],
)
def test_schrodinger(equation, grid, psi):
    found = errors(equation, grid, formula(psi).as_real_imag(), "midpoint", 0.1, 1)
    assert -np.diff(np.log2(found)) == pytest.approx(2, abs=0.12)


def test_schrodinger_matches_a_spectral_solution():
    data, grid = loadmat(shared_file("NLS.mat")), line(-5, 5, 1024, "periodic")
    start, times = 2 / np.cosh(grid.axes[0].nodes), data["tt"].ravel()
    y = solve(FOCUSING, grid, Timeline(times[1] / 20, len(times), 20), [start, 0 * start])
    assert relative((y[0] + 1j * y[1])[:, ::4].T, data["uu"]) < 1e-3


def test_the_solitary_wave_of_kgz():
    k = "sqrt((1 + sqrt(5))/2)"
    height = formula(f"(sqrt(10) - sqrt(2))/2/cosh({k}*x - t)")
    psi = [height * formula(f"{part}(x/{k} - t)") for part in ("cos", "sin")]
    phi, varphi = formula(f"-2/cosh({k}*x - t)^2"), formula(f"2/{k}^2*tanh({k}*x - t)")
    fields = [*psi, phi, *(part.diff(T) for part in psi), varphi]
    found = errors(kgz(), line(-20, 20, 400, "neumann"), fields, "midpoint", 0.04, 1)
    assert -np.diff(np.log2(found)) == pytest.approx(2, abs=0.12)
