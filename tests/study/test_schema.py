import math
from pathlib import Path

import pytest
import sympy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from liftrom.errors import InputError, LiftromWarning
from liftrom.readers.source import Source
from liftrom.study.loading import load_study

WAVE, KGZ = "klein-gordon-2d", "kgz-2d"
IMPORTED = {
    "model": {"potential": "q**4"},
    "matrices": {"stiffness": "data.mat"},
    "snapshots": [{"q": "data.mat", "times": {"step": 0.1}}],
    "reduce": {"ranks": [2]},
}


@pytest.fixture(autouse=True)
def data_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.mat").touch()


@pytest.mark.parametrize(
    ("study", "override", "message"),
    [
        (WAVE, "model.potental=q", r"\[model\] potental: unknown key. Did you mean 'potential'"),
        (WAVE, "model.potential=nu*q", r"\[model\] potential: .*nu"),
        (WAVE, "model.damping=t", r"\[model\] damping: .*depend on t"),
        (WAVE, "model.q0=open('made', 'w')", r"\[model\] q0: "),
        (WAVE, "model.q0=z", r"\[model\] q0: z is not an axis"),
        (WAVE, "model.q0=q0.npy", r"\[model\] q0: .*file name"),
        (WAVE, "model.q0=true", r"\[model\] q0: true is not an expression"),
        (WAVE, "model.p0={file='none.npy'}", r"\[model\] p0.file: there is no file"),
        (WAVE, "model.wave_speed=sqrt(1.25-mu)", r"\[model\] wave_speed: .*mu=1.3"),
        (WAVE, "model.wave_speed=(-2)^(1/3)*mu", r"\[model\] wave_speed: "),
        (WAVE, "model.potential=", r"\[model\] potential: '' is not an expression"),
        (WAVE, "model.potential=9**9**9", r"\[model\] potential: .*limit"),
        (WAVE, "model.equation=kzg", r"\[model\] equation: .*'kgz'"),
        (WAVE, "grid.boundary=dirichelt", r"\[grid\] boundary: .*Did you mean 'dirichlet'"),
        (WAVE, "grid.points=2", r"\[grid\] points: .*3 or more"),
        (WAVE, "grid.points=[9,9,9]", r"\[grid\] points: .*2D"),
        (WAVE, "grid.points=5", r"\[reduce\] ranks: 30 is more than the 25 grid nodes"),
        (WAVE, "grid.domain=[[0,1],[1,0]]", r"\[grid\] domain: .*lower bound first"),
        (WAVE, "grid.domain=[0,1,2]", r"\[grid\] domain: .*intervals"),
        (WAVE, "grid.domain=[[0,pi],[0,1]]", r"\[grid\] domain: .*in quotes"),
        (WAVE, "grid.domain=[[-1e308,1e308],[0,1]]", r"\[grid\] domain: .*limit"),
        (WAVE, "grid.points=100x100", r"\[grid\] points: .*in a list"),
        (WAVE, "reduce.ranks=10-2", r"\[reduce\] ranks: .*in a list"),
        (WAVE, "reduce.ranks=1:10", r"\[reduce\] ranks: .*in a list"),
        (WAVE, "matrices.stiffness=data.mat", r"\[matrices\]: .*Keep one"),
        (WAVE, "time.step=0", r"\[time\] step: 0 is not positive"),
        (WAVE, "time.step=true", r"\[time\] step: true is not a number"),
        (WAVE, "time.step=nan", r"\[time\] step: nan is not a finite"),
        (WAVE, "time.end=inf", r"\[time\] end: inf is not a finite"),
        (WAVE, "time.step=1e-320", r"\[time\] step: .*limit"),
        (WAVE, "time.train_until=9", r"\[time\] train_until: 9 is past end"),
        (WAVE, "time.save_every=81", r"\[time\] end: .*first saved step"),
        (WAVE, "time.save_every=1.5", r"\[time\] save_every: .*whole number"),
        (WAVE, "reduce.ranks=[811]", r"\[reduce\] ranks: .*810 training snapshots"),
        (WAVE, "reduce.methods=[]", r"\[reduce\] methods: .*empty"),
        (WAVE, "reduce.max_rank=5", r"\[reduce\] max_rank: "),
        (WAVE, "reduce.tolerance=5", r"\[reduce\] tolerance: "),
        (WAVE, "parameters.train.q=1", r"\[parameters.train\] q: "),
        (WAVE, "parameters.train.a=[1,2]", r"\[parameters.test\] a: missing"),
        (WAVE, "parameters.test.Mu=2", r"\[parameters.test\] Mu: .*Did you mean 'mu'"),
        (WAVE, "parameters.test.mu=1,5", r"\[parameters.test\] mu: .*decimal comma"),
        (WAVE, "parameters.train.mu.count=1e15", r"\[parameters.train\]: .*limit"),
        (WAVE, "parameters.test.mu={from=0,to=1,count=3,spacing='log'}", r"mu.spacing: .*zero"),
        (KGZ, "reduce.methods=spdeim", r"\[reduce\] methods: spdeim .*canonical Hamiltonian"),
        (KGZ, "reduce.methods=standard-lifted", r"\[reduce\] methods: standard-lifted does not apply"),
        (KGZ, "model.phi0=1j*x", r"\[model\] phi0: "),
        (KGZ, "snapshots=[{q='data.mat'}]", r"\[snapshots\]: .*cannot import"),
        (IMPORTED, "model.q0=x", r"\[model\] q0: .*coordinates"),
        (IMPORTED, "parameters.train.a=1", r"\[parameters\]: .*come from the runs"),
        (IMPORTED, "snapshots={q='data.mat'}", r"\[\[snapshots\]\]"),
        (IMPORTED, "snapshots=[{p='data.mat'}]", r"\[snapshots #1\] q: missing"),
        (IMPORTED, "snapshots=[{q='data.mat',state='data.mat'}]", "state: .*beside q"),
        (IMPORTED, "snapshots=[{q='data*.npy'}]", r"#1\] q: .*no file matches"),
        (IMPORTED, "snapshots=[{q={file='data.mat',index=-1}}]", r"#1\] q.index: "),
        (IMPORTED, "snapshots=[{q='data.mat',regime='test'}]", "every run is a test"),
        (IMPORTED, "snapshots=[{q='data.mat',variable='u'}]", "variable: cannot stand beside q"),
        (IMPORTED, "snapshots=[{q='data.mat',times=[0,2,1]}]", "times: .*increasing"),
        (IMPORTED, "snapshots=[{q='data.mat',times={to=1,step=1}}]", "times: .*exactly one"),
        (IMPORTED, "snapshots=[{q='data.mat'},{q='data.mat',parameters={a=1}}]", r"#2\] parameters: a "),
    ],
)
def test_a_refusal_names_the_key_and_the_cause(study, override, message):
    with pytest.raises(InputError, match=message):
        load_study(study, [override])


@pytest.mark.filterwarnings("ignore::liftrom.errors.LiftromWarning")
@settings(derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_any_value_loads_or_is_refused(data):
    keys = st.sampled_from(["file", "from", "to", "count", "q", "times", "parameters"])
    leaves = st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "x", "pi", "data.mat", "\0"])
    values = st.recursive(leaves, lambda item: st.lists(item) | st.dictionaries(keys, item), max_leaves=4)
    place = load_study(data.draw(st.sampled_from([WAVE, KGZ, IMPORTED]))).document
    document = place
    key = data.draw(st.sampled_from(sorted(place)))
    while isinstance(place[key], dict) and data.draw(st.integers(0, 3)):
        place = place[key]
        key = data.draw(st.sampled_from(sorted(place)))
    place[key] = data.draw(values)
    try:
        load_study(document)
    except InputError as error:
        assert str(error).startswith("study: ")


def test_a_grid_has_one_entry_for_each_axis():
    grid = load_study(WAVE, ['grid.domain=[[0, "2*pi"], [0, 1], [0, 1]]', "grid.points=8"]).grid
    assert (grid.domain[0], grid.points) == ((0, 2 * math.pi), (8,) * 3)
    assert [low.kind for low, _ in grid.ends] == ["periodic"] * 3


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("{from=0.1, to=1, count=10}", [k / 10 for k in range(1, 11)]),
        ("{from=-0.1, to=0.2, count=4}", [-0.1, 0, 0.1, 0.2]),
        ("{from=1e-3, to=1, count=4, spacing='Log'}", [0.001, 0.01, 0.1, 1]),
    ],
)
def test_a_range_holds_the_numbers_that_one_would_type(values, expected):
    assert load_study(WAVE, [f"parameters.train.mu={values}"]).train_points == [{"mu": mu} for mu in expected]


def test_parameters_form_their_product_and_a_fixed_one_carries_over():
    study = load_study(WAVE, ["parameters={train={mu=[1,2],a=3},test={mu=4}}", "model.p0=a"])
    assert study.train_points == [{"mu": 1, "a": 3}, {"mu": 2, "a": 3}]
    assert study.test_points == [{"mu": 4, "a": 3}]
    assert (load_study(KGZ).train_points, load_study(KGZ).test_points) == ([{}], [])


def test_a_huge_product_is_refused_unbuilt():
    many = [f"parameters.train.a{k}={{from=1,to=2,count=1000}}" for k in range(20)]
    with pytest.raises(InputError, match="limit"):
        load_study(KGZ, many)


def test_repeated_points_are_dropped_with_a_warning():
    with pytest.warns(LiftromWarning, match=r"\[parameters.test\]: left out 2"):
        assert load_study(WAVE, ["parameters.test.mu=[0.3, 2, 2]"]).test_points == [{"mu": 2}]


def test_an_unused_parameter_gets_a_warning():
    with pytest.warns(LiftromWarning, match="mu: no expression uses it"):
        load_study(WAVE, ["model.potential=q**4"])


def test_an_end_between_saved_times_gets_a_warning():
    with pytest.warns(LiftromWarning, match=r"stop at t = 7\.8"):
        time = load_study(WAVE, ["time.save_every=3", "time.train_until=0.9"]).time
    assert (time.train_count, time.saved_count) == (4, 27)


def test_kgz_takes_a_complex_psi_and_one_velocity_for_phi():
    model = load_study(KGZ, ["model.psi0=exp(1j*x)", "model.phi_t0=y"]).model
    assert model.psi0.has(sympy.I)
    assert model.varphi0 is None
    assert load_study(KGZ, ["model={equation='KGZ', psi0=1, phi0=1}"]).model.varphi0 == 0


def test_imported_runs_bring_their_own_points():
    run = {"file": "data.mat", "variable": "U", "layout": "Node-By-Time"}
    runs = [
        run | {"parameters": {"a": 1, "b": 2}, "times": {"from": 1, "to": 2}},
        run | {"parameters": {"b": 2, "a": 1}, "times": [0, 0.5]},
        run | {"parameters": {"a": 3, "b": 2}, "times": "data.mat", "regime": "test"},
    ]
    study = load_study(IMPORTED | {"snapshots": runs})
    assert (study.train_points, study.test_points) == ([{"a": 1, "b": 2}], [{"a": 3, "b": 2}])
    file = Path("data.mat").resolve()
    assert study.snapshots[0].files["q"] == Source(file, "U", "node-by-time")
    ranged, listed, filed = (run.times for run in study.snapshots)
    assert ((ranged.start, ranged.stop), listed, filed) == ((1, 2), (0, 0.5), Source(file))
