"""Definitions, media, ends, orders and components, from a study's text to its runs; and what is refused."""

import tomllib

import numpy as np
import pytest
from scipy import io, sparse

from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.errors import InputError
from liftrom.spaces.forms import Form
from liftrom.spaces.space import ALL
from liftrom.store.packing import unpack
from support.full_model import formula, relative
from support.problems import checked, snapshots

BOX = """
[grid]
domain = [0, 4]
points = 39
boundary = "dirichlet"
[time]
step = 0.02
end = 1
save_every = 10
"""
WAVE = '[model]\npotential = "q**4"\nq0 = "sin(pi*x/4)**2"' + BOX
NLS = '[model]\nequation = "schrodinger"\npotential = "rho**2"\npsi0 = "sin(pi*x/4)"' + BOX
MIXTURE = """
[model]
equation = "schrodinger"
potential = "rho_a * rho_b + rho**2 / 2"
fields.a = { start = "sin(pi*x/4)" }
fields.b = { start = "2j*sin(pi*x/2)", dispersion = 0.5 }
"""
MIXTURE += BOX


def stated(text, *overrides):
    return checked(tomllib.loads(text), *overrides)[0]


def outputs(problem):
    fields, run = dict(zip(problem.equation.fields, snapshots(problem), strict=True)), problem.runs[0]
    evaluator = OutputEvaluator(problem.equation, problem.space, problem.outputs)
    return evaluator.read_run(fields, run.point, run.timeline.times)


def test_definitions_stand_for_their_text_anywhere_and_in_any_order():
    short = stated(
        WAVE,
        'model.define={ Well = "s**2", s = "q*k*q", k = "pi/L", L = 4, drive = "-sin(t)" }',
        "model.potential=1/k**2*Well",
        "model.q0=sin(k*x)**2",
        'grid={ domain = [0, "L"], points = "10*L - 1", boundary = { dirichlet = [0, "drive**2"] } }',
    )
    long = stated(WAVE, 'grid.boundary={ dirichlet = [0, "sin(t)**2"] }')
    assert (short.equation, short.space, short.start) == (long.equation, long.space, long.start)


def test_a_field_from_a_file_acts_as_its_formula_does(tmp_path):
    uses = [
        "model.wave_speed=sqrt(c)",
        "model.density=c",
        "model.potential=c*q**4 + c*q_x**4/50 + c*q**2",
        "model.damping=c/9",
        "model.source=sin(c*t)",
        "model.p0=c*sin(pi*x/4)**2/9",
        'outputs={ here = { value = "c*q", at = 1.03 }, all = { integral = "c*q_x**2" } }',
        "grid.points=399",
    ]
    exact = stated(WAVE, *uses, "model.define.c=2 + cos(pi*x)")
    np.save(tmp_path / "c.npy", 2 + np.cos(np.pi * exact.space.axes[0].nodes))
    read = stated(WAVE, *uses, f'model.define.c={{ file = "{tmp_path / "c.npy"}" }}')
    assert 0 < relative(snapshots(read)[0], snapshots(exact)[0]) < 1e-4
    assert relative(outputs(read), outputs(exact)) < 1e-3
    assert read.space != exact.space
    coarse = read.space.resized([150])
    assert abs(coarse.media["c"] - 2 - np.cos(np.pi * coarse.axes[0].nodes)).max() < 2e-4


def test_a_mass_may_depend_on_the_parameters(tmp_path):
    grid, tip = stated(WAVE).space, sparse.coo_array(([1.0], ([20], [20])), (39, 39))
    files = {"K": grid.stiffness_rows(ALL), "M": grid.mass_rows(ALL), "tip": tip}
    for name, matrix in (files | {"both": files["M"] + 0.7 * tip}).items():
        io.mmwrite(tmp_path / f"{name}.mtx", matrix)
    for name, values in {"x": grid.axes[0].nodes, "w": grid.weights(ALL)}.items():
        np.save(tmp_path / f"{name}.npy", values)
    path = {file.stem: str(file) for file in tmp_path.iterdir()}

    def run(mass, a=0.7):
        matrices = {"stiffness": path["K"], "mass": mass, "coordinates": path["x"], "weights": path["w"]}
        tables = tomllib.loads(WAVE) | {"matrices": matrices | {"fixed": [0]}, "grid": None}
        return snapshots(checked(tables, f"parameters.train.a={a}", "model.damping=a**2")[0])

    parts = [path["M"], {"file": path["tip"], "coefficient": "a"}]
    assert relative(run(parts), run(path["both"])) < 1e-12
    with pytest.raises(InputError, match=r"\[matrices\] mass: it is singular .* for a=-0.1"):
        run(parts, -0.1)


def test_an_absorbing_end_has_a_node_on_it_and_lets_the_energy_out():
    problem = stated(
        WAVE,
        'model={ potential = "0", q0 = "exp(-9*(x - 2)**2)", density = 3 }',
        'grid={ domain = [0, 4], points = 400, boundary = { low = "dirichlet", high = "absorbing" } }',
        "time={ step = 0.005, end = 8, save_every = 800 }",
        'outputs={ length = { integral = "1 + 0*q" }, energy = { integral = "q_x**2 + p**2" } }',
    )
    length, energy = outputs(problem)
    assert problem.space.axes[0].nodes[-1] == pytest.approx(4) == length[0]
    assert energy / energy[0] == pytest.approx([1, 0.5, 0], abs=2e-3) and energy[-1] < 1e-6


def test_only_a_field_that_bends_is_clamped():
    problem = stated(
        '[model]\npotential = "w_xx**2 + (u_x + w_x**2)**2"\nfields.u.start = 0\nfields.w.start = 0' + BOX,
        "grid.boundary=clamped",
    )
    assert [(end.field, end.clamped) for end in problem.equation.conditions] == [("w", True)] * 2
    assert 'act as "dirichlet"' in checked(tomllib.loads(WAVE), "grid.boundary=clamped")[1]


def test_a_parameter_keeps_a_name_that_a_derivative_now_has():
    problem = stated(WAVE, "model.potential=q_xx*q**4", "parameters.train.q_xx=2")
    assert not problem.equation.slopes


def test_a_released_energy_on_the_edges_is_read_as_one_on_sites():
    reading = {"kind of": "Reading", "field": "q", "slope": True}
    energy = {"expression": "(at_low_end_ + q_x)**4", "symbols": ["at_low_end_", "q_x"]}
    local = unpack(
        {"kind of": "Local", "energy": energy, "readings": {"entries": [["q_x", reading]]}, "on_edges": True}
    )
    sites = local.on(stated(WAVE).space, ALL)
    assert sites.numbers[0] == -1
    found, _ = local.energy_and_gradient(sites.weights, sites.operators, {"q": np.ones(39)}, sites.places)
    assert found == pytest.approx((11**4 + 10**4) / 10)


def test_each_component_keeps_its_norm():
    norms = 'outputs={ a = { integral = "rho_a" }, b = { integral = "n" }, both = { integral = "rho" } }'
    problem = stated(MIXTURE, norms, "model.define.n=re(b)**2 + im(b)**2")
    assert list(problem.equation.shown) == ["a", "b"]
    assert outputs(problem) == pytest.approx(np.outer([2, 8, 10], np.ones(6)), rel=1e-11)


@pytest.mark.parametrize("order", [4, 8])
def test_a_medium_that_the_order_accepts_has_a_positive_stiffness(order):
    accepted = 0
    for shape in ("heaviside(x - 2.02)", "heaviside(x - 2.07)", "heaviside(abs(x - 2.05) - 0.03)"):
        for contrast in (2, 3.7, 4, 6.4, 6.9, 12.9, 20):
            modulus = f"1 + {contrast - 1}*{shape}"
            try:
                grid = stated(WAVE, f"model.density={modulus}", f"grid.order={order}").space
            except InputError as error:
                assert contrast > 3.7 and "changes so abruptly at x=" in str(error)
                continue
            stiffness = Form("stiffness", formula(modulus)).matrix_rows(grid, ALL, {})
            assert np.linalg.eigvalsh(stiffness.toarray())[0] > 0
            accepted += 1
    assert 6 <= accepted < 21


@pytest.mark.parametrize("order", [4, 8])
def test_outputs_between_the_nodes_have_the_grids_order(order):
    at = "at = { from = 0, to = 4, count = 57 }"
    asked = [f'outputs.of{len(name)}={{ value = "{name}", {at} }}' for name in ("q", "q_x")]
    asked += [
        "outputs.off.max=abs(q_x - k*cos(k*x))",
        'grid.boundary={ low = "dirichlet", high = "neumann" }',
    ]
    k, x, errors = 7 * np.pi / 8, np.linspace(0, 4, 57), []
    for points in (24, 48):
        grid = f"grid.points={points}", f"grid.order={order}"
        problem = stated(WAVE, *asked, *grid, "model.define.k=7*pi/8", "model.q0=sin(k*x)")
        values, slopes, worst = np.split(outputs(problem)[:, 0], [57, 114])
        errors.append([abs(values - np.sin(k * x)).max(), abs(slopes - k * np.cos(k * x)).max(), *worst])
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.3)


def test_a_fibre_soliton_on_1024_points_is_within_a_hundredth_at_order_8():
    # Satsuma and Yajima: a sech pulse of whole order has its first shape again after a period.
    problem = stated(
        NLS,
        'model={ equation = "schrodinger", dispersion = 0.5, potential = "-9*rho**2/2", psi0 = "sech(x)" }',
        'grid={ domain = [-32, 32], points = 1024, boundary = "periodic", order = 8 }',
        'time={ step = "pi/16000", end = "pi/2", save_every = 8000 }',
    )
    first, last = np.tensordot([1, 1j], snapshots(problem), 1)
    assert relative(last, first * np.exp(1j * np.pi / 4)) < 0.01


REFUSED = [
    (WAVE, "model.potential=q_xxx**2", r"potential: q_xxx is a derivative of order 3, .* from q_xx\*\*2 / 2"),
    (WAVE, "model.potential=q_xt**2", "a derivative in time. Use damping or viscosity"),
    (WAVE, "model.potential=q_xy**2", "q_xy is a second derivative along no axis of this grid. Use q_xx"),
    (WAVE, "model.potential=integral(q_x**2)**2", "cannot state an integral in the potential"),
    (WAVE, "model.potential=laplacian(q)**2", r"the Laplacian as q_xx \+ q_yy"),
    (WAVE, "model.potential=q*conj(q)", r"Split a complex one into two, u \+ i v"),
    (WAVE, "model.q0=exp(1j*x)", "q0: it is complex, but a wave's field is real. Split"),
    (WAVE, "model.rotation=1", "rotation: liftrom cannot state rotation"),
    (WAVE, "model.source=q_xx", "q_xx is a second derivative. Only a wave's potential"),
    (WAVE, "model.density=x - 1", r"density: it is -0.9 at x=0.1. .* and above zero"),
    (WAVE, "model.viscosity=-1", "viscosity: it is -1. .* never negative"),
    (WAVE, "grid.order=6", "order: 6 is not an order that liftrom has. Use 2, 4 or 8"),
    (WAVE, "grid.order=4; grid.boundary=absorbing", "order 4 cannot be used with an absorbing end"),
    (WAVE, "grid.order=8; grid.boundary={ dirichlet = [0, 1] }", "a boundary whose value, slope or gain"),
    (WAVE, "grid.order=8; grid.symmetry=polar; model.q0=1", "cannot be used with a radial grid"),
    (WAVE, "grid.boundary={ absorbing = [0, 1] }", "an absorbing end takes no value"),
    (WAVE, "grid.boundary=absorbing; model.wave_speed=0", "the wave_speed, which is 0 for q"),
    (WAVE, 'model.define={ a = "b", b = "2*a" }', r"define\] [ab]: it is defined by itself: [ab] uses"),
    (WAVE, "model.define.a=2*bb", r"\[model.define\] a: unknown symbol bb"),
    (WAVE, "model.define.a=1) + (2; model.damping=a", r"\[model.define\] a: .* cannot be read"),
    (WAVE, "model.define.x=2", "x: this is an axis, so it cannot name a definition"),
    (WAVE, "model.define.a=2; parameters.train.a=1", "a: this is a parameter"),
    (WAVE, "model.define.a=c.npy", "looks like a file name"),
    (WAVE, "model.define.a=[1, 2]", r"\[model.define\] a: \[1, 2\] is not an expression"),
    (WAVE, 'model.define.a={ file = "none.npy" }', r"\[model.define\] a.file: there is no file"),
    (WAVE, "model.define=3", r"\[model.define\]: 3 is not a table"),
    (WAVE, "model.define.a=1 + t; model.damping=a", "damping: a holds t, but this cannot depend on t"),
    (
        WAVE,
        "; ".join(f"model.define.a{n}=a{n + 1} + a{n + 1}" for n in range(40)),
        "beyond the limit of 20,000",
    ),
    (NLS, "model.potential=1j*rho", "cannot state loss or gain"),
    (NLS, "model.damping=0.1", "damping: liftrom cannot state loss or gain"),
    (NLS, "grid.boundary=absorbing", "boundary: liftrom cannot state loss or gain"),
    (NLS, "model.omega=1", "cannot state rotation"),
    (NLS, "model.potential=x*psi_y", "cannot state rotation"),
    (NLS, "grid.boundary=clamped", "no second derivative in its energy to clamp"),
    (MIXTURE, "model.potential=abs(a)**4", r"the potential is in rho_a = \|a\|²"),
    (MIXTURE, "model.psi0=1", r"psi0: it cannot stand beside \[model.fields\]"),
    (MIXTURE, "model.fields.a.velocity=1", r"\[model.fields.a\] velocity: unknown key"),
    (MIXTURE, "parameters.train.rho_a=1", "rho_a belongs to this equation"),
]


@pytest.mark.parametrize(("text", "overrides", "message"), REFUSED, ids=[case[1][:40] for case in REFUSED])
def test_what_cannot_be_stated_is_refused_by_name(text, overrides, message):
    with pytest.raises(InputError, match=message):
        stated(text, *overrides.split("; "))
