import subprocess
import sys
import warnings

import numpy as np
import pytest
import skfem
from skfem.models.poisson import laplace, mass

import liftrom
from liftrom.solvers.timeline import Timeline
from support.models import breather, breather_start, drift, line, relative

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
GRID = line(150, reach=12)
MATRICES = {"stiffness": GRID.stiffness_rows(slice(None)), "mass": GRID.mass_rows(slice(None))}
POTENTIALS = [
    "q^2/2 + q^4/4",
    "(q^2 - 1)^2/4",
    "1 - cos(q) + a*(1 - cos(2*q))",
    "cosh(q) - 1",
    "exp(-a*q)",
    "q^2 + q*sin(q)",
    "log(cosh(q))",
    "log(1 + q^2)",
]


@pytest.mark.parametrize("potential", POTENTIALS)
def test_lifted_conserves_and_is_as_accurate_as_psd(potential):
    shared = MATRICES | {"potential": potential, "step": 0.01, "parameters": {"a": 0.7}}
    q, p = liftrom.simulate(q0=1.5 / np.cosh(GRID.axes[0].nodes), end=5, **shared)
    roms = {
        method: liftrom.reduce(q=q, p=p, rank=16, method=method, **shared)
        for method in ("lifted", "psd", "spdeim", "cubature")
    }
    errors = {method: relative(rom.predict().q.values, q) for method, rom in roms.items()}
    assert errors["lifted"] <= 2 * errors["psd"] + 1e-3 and errors["spdeim"] < 0.01
    assert errors["cubature"] <= 2 * errors["psd"] + 1e-5
    assert drift(roms["lifted"]._trained, timeline=Timeline(0.01, 2001)) < 1e-10


def test_finite_element_breather_converges_and_its_rom_conserves():
    errors = []
    for refinement in (1, 2, 4):
        x = 20 * np.sinh(2 * np.linspace(-1, 1, 100 * refinement + 1)) / np.sinh(2)
        elements = skfem.Basis(skfem.MeshLine(x), skfem.ElementLineP1())
        shared = {
            "stiffness": laplace.assemble(elements),
            "mass": mass.assemble(elements),
            "step": 0.04 / refinement,
        }
        q, p = liftrom.simulate("1 - cos(q)", q0=0 * x, p0=breather_start(x)[1], end=2, **shared)
        errors.append(relative(q[-1], breather(x, 2)))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)
    rom = liftrom.reduce("1 - cos(q)", q=q, p=p, rank=8, **shared)
    phi = rom._trained.model.bases["state"]
    assert abs(phi.T @ shared["mass"] @ phi - np.eye(8)).max() < 1e-12
    assert relative(rom.predict().q.values, q) < 1e-3 and drift(rom._trained) < 1e-10


def test_bad_arrays_are_named():
    with pytest.raises(liftrom.InputError, match=r"q has shape \(150, 9\)"):
        liftrom.reduce("q^4", q=np.ones((150, 9)), step=0.1, rank=2, **MATRICES)


@pytest.fixture(scope="module")
def small_rom():
    shared = MATRICES | {"potential": "a * q^4", "step": 0.02, "parameters": {"a": 1.0}}
    q, p = liftrom.simulate(q0=1 / np.cosh(GRID.axes[0].nodes), end=1, **shared)
    return liftrom.reduce(q=q, p=p, rank=4, method="cubature", **shared)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda rom: rom.predict(0.5), r"as in predict\(a=1\)"),
        (lambda rom: rom.predict(b=0.5), "b is not a parameter"),
        (lambda rom: rom.predict(save_every="often"), "save_every: 'often' is not"),
        (lambda rom: rom.predict(save_every=1.5), "save_every: 1.5 must be a whole"),
        (lambda rom: rom.predict_many({"a": [0.2, 0.3]}), "one mapping for each point"),
        (lambda rom: rom.predict_many([0.2, 0.3]), "one mapping for each point"),
        (lambda rom: rom.predict_many({"a": a} for a in (1, 2)), "one mapping for each point"),
        (lambda rom: rom.predict_many([]), "no parameter points"),
        (lambda rom: rom.predict_many([{"a": 1}], probes=3), "a list of positions"),
        (lambda rom: rom.predict_many([{"a": 1}], probes=["centre"]), "a list of positions"),
    ],
)
def test_bad_requests_are_named(call, words, small_rom):
    with pytest.raises(liftrom.InputError, match=words):
        call(small_rom)


def test_the_flows_need_no_import_of_their_own():
    code = "import liftrom; print(liftrom.flows.run_study.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "run_study"


def test_a_doubtful_prediction_gets_a_warning():
    shape, points = 1 / np.cosh(GRID.axes[0].nodes), [{"a": 1.0}, {"a": 2.0}]
    shared = MATRICES | {"potential": "q^4", "step": 0.02}
    q, p = zip(*(liftrom.simulate(q0=point["a"] * shape, end=2, **shared) for point in points), strict=True)
    rom = liftrom.reduce(q=q, p=p, rank=14, parameters=points, **shared)
    with pytest.warns(liftrom.LiftromWarning, match="a=1.2 only borrows the start of the nearest, a=1"):
        rom.predict(a=1.2)
    for message in ("energy gap is .* for a=1", r"misses \d\d% of this start's q"):
        with pytest.warns(liftrom.LiftromWarning, match=message):
            rom.predict(a=1, q0=np.roll(2 * shape, 15))
    with warnings.catch_warnings(action="error"):
        rom.predict(a=1)
        rom.predict(a=1.2, q0=1.2 * shape)
