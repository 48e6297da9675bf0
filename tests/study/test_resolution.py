import pickle
import tracemalloc
from itertools import product

import numpy as np
import pytest

from liftrom.equations.statement import Condition, Given
from liftrom.equations.waves import WaveField, waves
from liftrom.errors import InputError, LiftromWarning
from liftrom.study.bundle import bundled_studies
from liftrom.study.coefficients import check_coefficients
from liftrom.study.loading import load_study
from liftrom.study.resolution import equation_of, outputs_of, space_of, starts_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol

pytestmark = pytest.mark.filterwarnings("ignore:.*no expression uses it")

K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
COMMON = {"time": {"step": 0.1, "end": 1}, "parameters": {"train": {"A": [1, 2]}}}
LINE = {"domain": [0, 1], "points": 10, "boundary": "dirichlet"}
WAVE = COMMON | {"model": {"potential": "q^4", "q0": "x"}, "grid": LINE}
PLANE = WAVE | {"grid": LINE | {"domain": [[0, 1], [0, 1]]}}
BALL = COMMON | {"model": {"potential": "q^4", "q0": "r"}, "grid": LINE | {"symmetry": "Spherical"}}
PAIR = WAVE | {"model": {"potential": "u^2 * V^2", "fields": {"u": {"start": "x"}, "V": {"start": 1}}}}
NLS = WAVE | {"model": {"equation": "schrodinger", "potential": "rho^2", "psi0": "exp(i*x)"}}
KGZ = WAVE | {"model": {"equation": "kgz", "psi0": 1, "phi0": 1}}
MESH = COMMON | {"model": {"potential": "q^4", "q0": 1}, "matrices": {"stiffness": "K.npy"}}
PLACED = MESH | {"matrices": {"stiffness": "K.npy", "coordinates": "x.npy"}}
RANGED = WAVE | {"parameters": {"range": {"A": [0.1, 0.5]}}, "reduce": {"tolerance": 1e-3}}
LEARNT = {
    "model": {"potential": "q^4"},
    "snapshots": [{"q": "q.npy", "times": {"step": 1}}],
    "reduce": {"ranks": 2},
}
A, T = symbol("A"), symbol("t")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arrays = {
        "K": K,
        "I": np.eye(5),
        "big": np.eye(6),
        "skew": K + np.triu(K, 1),
        "x": np.arange(5.0),
        "q": np.ones((8, 5)),
    }
    for name, values in arrays.items():
        np.save(name, values)


def resolve(tables, *overrides):
    study = load_study(tables, overrides)
    space = space_of(study)
    equation = equation_of(study, space)
    check_coefficients(study, equation, space, study.known_points)
    return space, equation, starts_of(study, equation, space), outputs_of(study, equation, space)


@pytest.mark.parametrize(
    ("study", "overrides", "message"),
    [
        (WAVE, "model.damping=-0.1", r"\[model\] damping: it is -0.1.*never negative"),
        (WAVE, "model.damping=1.5-A*x", r"damping: .* at x=0.818182 for A=2"),
        (RANGED, "model.damping=0.45-A", r"damping: .* for A=0.5"),
        (WAVE, "model.damping=t", "damping: .*depend on t"),
        (WAVE, "model.wave_speed=x-0.06", r"wave_speed: .* at x=0.0454545"),
        (WAVE, "model.source=sqrt(0.5-t)", r"source: it is nan for t=0.52"),
        (WAVE, "model.potential=log(x-0.5)*q^2", r"potential: log\(x - 1/2\) is nan at x="),
        (WAVE, "model.potential=cos(q-sqrt(0.5-x))", "potential: .*sqrt.* is nan"),
        (WAVE, "model.potential=sqrt(x-0.06)*q_x^4", "potential: .* at x=0.0454545"),
        (WAVE, "model.potential=p^2", "potential: .*velocity"),
        (WAVE, "model.potential=q_y^2", "potential: q_y .*no axis"),
        (PLANE, "model.source=q_x^4", "source: q_x is a slope"),
        (MESH, "model.potential=q_x^4", r"potential: q_x .*needs \[grid\]"),
        (PLACED, "model.wave_speed=1+x", "wave_speed: .*stiffness"),
        (PLACED, "model.source=y", "source: .*no column for y"),
        (PLACED, "model.source=1/x", "source: it is inf at x=0"),
        (MESH, "model.damping=x", "damping: .*coordinates"),
        (WAVE, "grid.boundary={dirichlet=1}", r"\[grid\] boundary: .*two values"),
        (WAVE, "grid.boundary={dirichlet=[A,1]}", "boundary: .*in quotes"),
        (WAVE, "grid.boundary={dirichlet=[0,1],neumann=[0,1]}", "boundary: .*not a boundary"),
        (WAVE, "grid.boundary={periodic=[0,1]}", "boundary: .*one value"),
        (WAVE, "grid.boundary={low='neumann'}", "boundary: .*low and high"),
        (WAVE, "grid.boundary={low='periodic',high='neumann'}", "boundary: .*whole axis"),
        (WAVE, "grid.boundary=[]", "boundary: 0 values"),
        (WAVE, "grid.boundary={neumann=[0,'1j']}", "boundary: .*complex"),
        (WAVE, "grid.boundary={neumann=[0,'1/t']}", "boundary: 1/t is inf"),
        (PLANE, "grid.boundary={dirichlet=['x',0]}", "boundary: .*cannot use x"),
        (PLANE, "grid.symmetry=polar", "symmetry: .*one axis"),
        (BALL, "grid.domain=[-1,1]", "symmetry: .*r = -1"),
        (BALL, "grid.boundary=periodic", "boundary: a radius"),
        (BALL, "grid.boundary={dirichlet=[0,1]}", "boundary: .*outer"),
        (BALL, "grid.boundary={low='dirichlet',high='dirichlet'}", "boundary: .*centre"),
        (BALL, "parameters.train.r=1", "symmetry: .*parameter"),
        (BALL, "model.q0=x", "q0: x is not an axis.*Use r"),
        (NLS, "grid.boundary={periodic=1}", "boundary: psi cannot gain"),
        (NLS, "model.potential=abs(psi)^4", "potential: .*rho"),
        (NLS, "model.dispersion=x", "dispersion: .*vary"),
        (NLS, "parameters.train.rho=1", "rho .*parameter"),
        (KGZ, "grid.boundary={dirichlet=[0,1]}", "boundary: .*kgz"),
        *(
            (PAIR, f"model.fields.{name}.start=0", rf"\[model.fields\] {name}: ")
            for name in ("A", "x", "t", "sin", "u_t", "U_T", "V_x", "time", "Energy", "v", "2u", "_u")
        ),
        (PAIR, "parameters.train.u_t=1", r"\[model.fields\] u: the parameter u_t"),
        (PAIR, "model.q0=1", r"q0: .*\[model.fields\]"),
        (PAIR, "model.fields.w.velocity=1", r"\[model.fields.w\] start: missing"),
        (PAIR, "model.fields.w=1", r"\[model.fields.w\]: 1 is not a table"),
        (PAIR, "model.fields.V.damping=-x", r"\[model.fields.V\] damping: "),
        (PAIR, "model.fields.u.boundary=periodic", r"\[model.fields.u\] boundary: .*all fields"),
        (MESH, "matrices.stiffness=['K.npy','big.npy']", "stiffness: big.npy is 6 × 6"),
        (MESH, "matrices.damping=big.npy", "damping: big.npy is 6 × 6"),
        (MESH, "matrices.damping=skew.npy", "damping: skew.npy is not symmetric"),
        (MESH, "matrices.load=K.npy", "K.npy: its size"),
        (
            MESH,
            "matrices.damping={file='K.npy',coefficient='1.5-A'}",
            "damping: .*negative eigenvalues for A=2",
        ),
        (MESH, "matrices.damping={file='K.npy',coeficient=1}", "coeficient: .*'coefficient'"),
        (MESH, "matrices.stiffness={file='K.npy',coefficient='t'}", "stiffness: .*#1: .*depend on t"),
        (MESH, "matrices.load={file='x.npy',coefficient='1/t'}", "load #1 coefficient: it is inf"),
        (
            MESH,
            "matrices.stiffness=['K.npy',{file='I.npy',coefficient='-A'}]; "
            "parameters.train.A={from=-1,to=0.269,count=5000}",
            "stiffness: .*negative eigenvalues for A=0.269",
        ),
        (MESH, "matrices={}", "stiffness: missing"),
        (LEARNT, "reduce.learn=false", "stiffness: missing"),
        (WAVE, "reduce={ranks=2,learn=true}", "learn: .*snapshots"),
        (WAVE, "reduce={ranks=2,max_runs=5}", "max_runs: .*range"),
        (WAVE, "time.step_error=0", "step_error: .*true nor false"),
        (WAVE, "time.keep=outputs", r"keep: .*no \[outputs\]"),
        (RANGED, "time.keep=outputs", r"keep: \[reduce\]"),
        (RANGED, "reduce.ranks=2", "tolerance: missing"),
        (RANGED, "parameters.range.A=[1,1]", r"\[parameters.range\] A: .*empty"),
        (RANGED, "parameters.train.b=[1,2]", r"\[parameters.train\] b: .*one value"),
        (RANGED, "parameters.train.b=1; parameters.test.b=2", r"\[parameters.test\] A: missing"),
        (WAVE, "outputs.A.max=q", r"\[outputs\] A: .*parameter"),
        (WAVE, "outputs.time.max=q", r"\[outputs\] time: "),
        (WAVE, "outputs.o={max='q',min='q'}", "o: needs exactly one"),
        (WAVE, "outputs.o.value=q", "o.at: missing"),
        (WAVE, "outputs.o={max='q',at=0}", "o.at: .*all nodes"),
        (WAVE, "outputs.o={value='q',at=2}", "o.at: x = 2 is outside"),
        (PLANE, "outputs.o={value='q',at=0}", "o.at: .*each of x, y"),
        (MESH, "outputs.o={value='q',at=5}", "o.at: .*from 0 to 4"),
        (NLS, "outputs.o.max=psi^2", r"o.max: .*abs\(psi\)"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_key_and_the_cause(study, overrides, message):
    with pytest.raises(InputError, match=message):
        resolve(study, *overrides.split("; "))


def test_a_released_study_keeps_its_identity_and_its_parameters():
    names = [f"parameters.train.{name}=1" for name in ("r", "rho", "q_x")]
    _, equation, starts, _ = resolve(WAVE, "model.potential=r*rho*q_x*q", "model.wave_speed=A", *names)
    assert equation == waves(equation.potential, [WaveField(wave_speed=A)])
    assert equation.identity == {"potential": "q*q_x*r*rho", "wave_speed": "A"}
    assert starts == {"q0": symbol("x"), "p0": 0}


@pytest.mark.parametrize(
    ("study", "boundary", "layouts", "conditions"),
    [
        (WAVE, "{Dirichlet=[0,'A*t']}", ["dirichlet"], [(0, 1, "dirichlet", A * T)]),
        (WAVE, "{periodic='A'}", ["periodic"], [(0, 1, "periodic", A)]),
        (WAVE, "{low={neumann=2},high='DIRICHLET'}", ["neumann-dirichlet"], [(0, 0, "neumann", 2)]),
        (PLANE, "['periodic',{neumann=['x',0]}]", ["periodic", "neumann"], [(1, 0, "neumann", symbol("x"))]),
        (BALL, "dirichlet", ["neumann-dirichlet"], []),
        (BALL, "{dirichlet=1}", ["neumann-dirichlet"], [(0, 1, "dirichlet", 1)]),
    ],
)
def test_a_condition_says_only_what_the_grid_does_not(study, boundary, layouts, conditions):
    space, equation, *_ = resolve(study, f"grid.boundary={boundary}")
    assert [axis.boundary for axis in space.axes] == layouts
    assert equation.conditions == tuple(Condition("q", *condition) for condition in conditions)


def test_coupled_fields_override_the_defaults():
    ends = "{low='neumann',high='dirichlet'}"
    own = f"model.fields.V={{start={{file='v.npy'}},velocity='A',damping=0,boundary={ends}}}"
    np.save("v.npy", np.arange(10.0))
    space, equation, starts, _ = resolve(PAIR, "model.damping=A", own)
    assert equation.fields == ("u", "V", "u_t", "V_t")
    assert [pair.damping for pair in equation.pairs] == [A, 0]
    assert space.axes[0].boundary == "neumann-dirichlet"
    assert equation.conditions == (Condition("u", 0, 0, "dirichlet"),)
    assert list(starts) == list(equation.starts)
    assert (starts["V0"].tolist(), starts["V_t0"]) == (list(range(10)), A)


def test_a_grid_needs_no_boundary_if_every_field_has_one():
    own = [f"model.fields.{name}.boundary=periodic" for name in "uV"]
    assert resolve(PAIR, "grid={domain=[0,1],points=4}", *own)[0].axes[0].boundary == "periodic"


def test_a_slope_is_named_after_the_axis():
    assert resolve(BALL, "model.potential=q_r^4", "model.wave_speed=1/r")[1].slopes == {"q_r": "q"}
    assert resolve(PAIR, "model.potential=V_x^4", "model.wave_speed=0")[1].slopes == {"V_x": "V"}


def test_an_end_of_psi_may_be_complex():
    ends = resolve(NLS, "grid.boundary={dirichlet=[0,'A+2j*t']}")[1].conditions
    assert {end.field: end.value for end in ends} == {"psi_real": A, "psi_imag": 2 * T}


def test_a_mesh_holds_what_the_equation_names():
    sums = "stiffness=['K.npy',{file='I.npy',coefficient='-A/10'}],damping='I.npy'"
    mesh, equation, *_ = resolve(MESH, f"matrices={{{sums},load=[{{file='x.npy',coefficient='t'}}]}}")
    assert equation.pairs[0].given == (
        Given("stiffness", "stiffness1"),
        Given("stiffness", "stiffness2", -A / 10),
        Given("damping", "damping1"),
        Given("load", "load1", T),
    )
    assert mesh.given.keys() == {part.name for part in equation.pairs[0].given}
    assert np.allclose(mesh.stiffness.toarray(), K - np.eye(5) / 10)


def test_learning_is_implied_without_a_stiffness():
    study = load_study(LEARNT, ["matrices.mass=I.npy"])
    mesh = space_of(study)
    assert (study.learns, mesh.size, mesh.stiffness.nnz) == (True, 5, 0)
    assert starts_of(study, equation_of(study, mesh), mesh) is None
    assert space_of(load_study(LEARNT, ["snapshots=[{q='q.npy',times={step=1,count=8}}]"])).size == 5
    with pytest.raises(InputError, match="Set `layout`"):
        space_of(load_study(LEARNT))
    assert not load_study(LEARNT, ["matrices.stiffness=K.npy"]).learns


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("abs(psi)**2", lambda psi, slope: abs(psi) ** 2),
        ("rho + abs(psi_x)^2", lambda psi, slope: abs(psi) ** 2 + abs(slope) ** 2),
        ("abs(psi - exp(i*t))", lambda psi, slope: abs(psi - np.exp(0.3j))),
        (
            "arg(psi) + im(psi_x/psi) * re(psi)",
            lambda psi, slope: np.angle(psi) + (slope / psi).imag * psi.real,
        ),
    ],
)
@pytest.mark.parametrize("study", [NLS, KGZ])
def test_an_output_of_psi_is_in_its_real_parts(study, text, expected):
    _, equation, _, (output,) = resolve(study, f"outputs.Out.integral={text}")
    fields = dict(zip(equation.complex_fields["psi"], (-1.0, 2.0), strict=True))
    slopes = {name: fields[field] ** 2 for name, (field, _) in output.slopes.items()}
    value = evaluate(output.expression, fields | slopes | {"t": 0.3})
    assert (output.name, output.kind, value.dtype) == ("Out", "integral", float)
    assert value == pytest.approx(expected(-1 + 2j, 1 + 4j))


def test_an_output_takes_slopes_along_any_axis():
    (output,) = resolve(PLANE, "outputs.o.max=q", "outputs.o.value=p*q_y", "outputs.o.at=[0, 1]")[3]
    assert (output.kind, output.at, output.slopes) == ("value", (0, 1), {"q_y": ("q", 1)})


def test_a_range_starts_at_its_centre():
    more = ["parameters.train.b=2", "parameters.test.A=0.4", "reduce.max_rank=20", "grid.points=30"]
    study = load_study(RANGED, more)
    assert (study.ranges, study.train_points) == ({"A": (0.1, 0.5)}, [{"A": 0.3, "b": 2}])
    assert [point["A"] for point in study.known_points] == [0.3, 0.4, 0.1, 0.5]
    assert load_study(WAVE, ["parameters.range.A=[1, 3]", "reduce.tolerance=0.1"]).train_points == [{"A": 2}]


@pytest.mark.parametrize(
    ("study", "override"),
    [
        (WAVE, "model.source=A"),
        (WAVE, "grid.boundary={periodic='A'}"),
        (WAVE, "outputs.o.max=A*q"),
        (NLS, "model.dispersion=A"),
        (PAIR, "model.fields.u.velocity=A"),
        (MESH, "matrices.load={file='x.npy',coefficient='A'}"),
    ],
)
def test_a_parameter_may_be_used_anywhere(study, override, recwarn):
    with pytest.warns(LiftromWarning, match="A: no expression uses it"):
        load_study(study)
    loaded = load_study(study, [override])
    assert not recwarn
    assert pickle.loads(pickle.dumps(loaded)) == loaded


def test_one_bad_node_at_one_of_many_points_is_found_in_bounded_memory():
    large = [
        "grid.points=[2000, 2000]",
        "grid.boundary=periodic",
        "parameters.train.A={from=0,to=1,count=9999}",
    ]
    dip = "1.001 * exp(-1e8*((x - 0.3)^2 + (y - 0.7)^2)) * (1 - 100*(A - 0.5)^2)"
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"damping: .* at x=0.3, y=0.7 for A=0.49"):
            resolve(PLANE, *large, f"model.damping=1 - {dip}")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_resolves(name):
    _, equation, starts, outputs = resolve(name)
    assert starts.keys() == equation.starts.keys() - equation.laplacians.keys()
    assert {output.name for output in outputs} == set(load_study(name).document.get("outputs", ()))


@pytest.mark.filterwarnings("ignore::liftrom.errors.LiftromWarning")
@pytest.mark.parametrize(
    ("study", "keys"),
    [
        (PAIR, "model.fields model.fields.u model.fields.u.boundary grid.symmetry outputs outputs.o"),
        (NLS, "grid.boundary outputs.o.max parameters.range parameters.range.A"),
        (MESH, "matrices matrices.stiffness matrices.load"),
    ],
    ids=["fields", "schrodinger", "matrices"],
)
def test_a_value_of_any_shape_resolves_or_is_refused(study, keys):
    values = "true 0 '' [] {} [[]] [{}] [1,2] {low={}} {low=1,high=[]} {periodic=[]} {neumann=[{},[]]}"
    for key, value in product(keys.split(), values.split()):
        try:
            resolve(study, f"{key}={value}")
        except InputError as error:
            assert str(error).startswith("study: [")
