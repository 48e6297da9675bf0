from dataclasses import replace

import numpy as np
import pytest

from liftrom.equations.kgz import kgz
from liftrom.equations.system import Field
from liftrom.reduction.integrators import INTEGRATORS
from liftrom.reduction.projected_forms import triple_products
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.forms import STIFFNESS, WEIGHTS
from support import models
from support.models import breather_start, line, relative, solitary, solitary_start, train, wave

GRID = line(120)
NEUMANN = line(500, boundary="neumann")
TIMES = Timeline(0.02, 101)


def wave_rom(potential, method="lifted", rank=9, point=None):
    return train(wave(potential), GRID, TIMES, breather_start(GRID.axes[0].nodes) / 2, method, rank, point)


def kgz_rom(method, rank, change=None):
    return train(kgz(), NEUMANN, TIMES, solitary_start(NEUMANN), method, rank, change=change)


def run(rom, integrator, timeline=TIMES):
    return models.run(rom, integrator=integrator, timeline=timeline).states


def drift(rom, integrator, timeline=TIMES):
    return models.drift(rom, integrator=integrator, timeline=timeline)


def moment(model, form, *fields):
    return model.moment(form, [model.system.fields[name].basis for name in fields])


@pytest.fixture(scope="module", params=["1 - cos(q)", "exp(-q)", "q^6 + q^2", "2 - cos(q) - cos(2*q)", "kgz"])
def rom(request):
    return kgz_rom("lifted", 9) if request.param == "kgz" else wave_rom(request.param)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_converges_at_its_declared_order(rom, name):
    ends = [
        next(iter(run(rom, name, Timeline(1 / steps, 2, steps)).values()))[0, -1] for steps in (100, 200, 400)
    ]
    assert np.log2(relative(ends[0], ends[1]) / relative(ends[1], ends[2])) == pytest.approx(
        INTEGRATORS[name].order, abs=0.1
    )


@pytest.mark.parametrize("name", INTEGRATORS)
def test_conserves_as_declared(rom, name):
    assert (drift(rom, name, Timeline(0.02, 11, 100)) < 1e-12) == INTEGRATORS[name].conserves_lifted_energy


def plain_rate(model, left, right):
    """The linear part of left, and the products of left's first factors with right's second."""
    rates = {}
    for target, terms in model.system.rates.items():
        rates[target] = 0
        for term in terms:
            value = float(term.coefficient) * moment(model, term.form, target, *term.fields)
            for name, state in reversed(list(zip(term.fields, (left, right), strict=False))):
                value = value @ state[name]
            rates[target] += value
    return np.concatenate(list(rates.values()))


@pytest.mark.parametrize("name", ["kahan", "midpoint"])
def test_each_step_satisfies_its_formula(rom, name):
    states = run(rom, name, Timeline(0.05, 9))
    old, new = ({field: states[field][0, k] for field in rom.model.system.rates} for k in (7, 8))
    middle = {field: (old[field] + new[field]) / 2 for field in old}
    pairs = [(old, new), (new, old)] if name == "kahan" else [(middle, middle)]
    rate = np.mean([plain_rate(rom.model, *pair) for pair in pairs], axis=0)
    assert relative(np.concatenate([new[field] - old[field] for field in old]) / 0.05, rate) < 1e-12


@pytest.mark.parametrize("dt", [0.05, 1.5])  # The second is too large for sweeps.
@pytest.mark.parametrize("rank", [1, 4, 6, 9, 11])  # The kernels take rows in fours, and columns in eights.
def test_conserving_matches_its_numpy_twin(dt, rank):
    model = (rom := wave_rom("q^4", rank=rank)).model
    q, p, a = (run(rom, "conserving")[name][0, 0] for name in ("q", "p", "w1"))
    d = -moment(model, STIFFNESS, "q", "q")
    tensor = 2 * moment(model, WEIGHTS, "w1", "p", "q")
    for _ in range(4):
        g = tensor @ (q + dt / 2 * p)
        v = np.linalg.solve(
            np.eye(rank) - dt**2 / 4 * d + dt**2 / 2 * g.T @ g, p + dt / 2 * (d @ q - 2 * g.T @ a)
        )
        q, a, p = q + dt * v, a + dt * g @ v, 2 * v - p
    assert relative(run(rom, "conserving", Timeline(dt, 5))["q"][0, -1], q) < 1e-11


def test_psd_satisfies_the_midpoint_rule():
    model = (rom := wave_rom("q^2 - cos(q)", "psd")).model
    q, p = (state[0] for state in run(rom, "midpoint").values())
    phi, middle = model.bases["state"], (q[1:] + q[:-1]) / 2
    force = GRID.cell_volume * (2 * middle @ phi.T + np.sin(middle @ phi.T)) @ phi
    assert (
        relative(np.diff(p, axis=0) / TIMES.step, -middle @ moment(model, STIFFNESS, "q", "q") - force)
        < 1e-11
    )


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize("method", ["lifted", "psd", "cubature"])
def test_a_batch_gives_what_single_runs_give_though_one_diverges(method):
    rom = wave_rom("mu * q^4 + mu * q^2", method, point={"mu": 1.0})
    points = [{"mu": mu} for mu in (0.5, -90, 1, 1.5, 2, 2.5)]
    batch = models.run(rom, points)
    for index in (0, 2, 3, 4, 5):
        assert relative(batch.states["q"][index], models.run(rom, [points[index]]).states["q"][0]) < 1e-12
    if method != "lifted":  # That one only grows exponentially.
        assert 0 < batch.diverged_at[1] < 2 and np.isnan(batch.states["q"][1, -1]).all()
    assert np.isnan(np.delete(batch.diverged_at, 1)).all()


def test_standard_lifting_loses_the_energy():
    assert drift(wave_rom("1 - cos(q)", "standard-lifted", rank=3), "midpoint") > 1e-5


def test_kgz_needs_the_joint_basis():
    def apart(system):
        return replace(system, fields=system.fields | {"w": Field("own", system.fields["w"].value)})

    joint = kgz_rom("lifted", 3)
    assert joint.model.system.bases == {"state": ("q1", "q2", "p1", "p2"), "joint": ("phi", "varphi", "w")}
    assert drift(joint, "midpoint") < 1e-12 < 1e-5 < drift(kgz_rom("lifted", 3, apart), "midpoint")


@pytest.mark.parametrize(
    ("method", "integrator"), [("psd", "midpoint"), ("cubature", ""), *(("lifted", n) for n in INTEGRATORS)]
)
def test_kgz_roms_follow_the_solitary_wave(method, integrator):
    model = (rom := kgz_rom(method, 18)).model
    q1, q2, phi = (
        model.mean(name, slice(None)) + model.modes(name, slice(None)) @ run(rom, integrator)[name][0, -1]
        for name in ("q1", "q2", "phi")
    )
    assert relative(np.array([q1 + 1j * q2, phi]), np.array(solitary(NEUMANN.axes[0].nodes, 2))) < 0.02


def test_triple_products_match_einsum():
    a, b, c = (np.random.default_rng(size).standard_normal((700, size)) for size in (5, 31, 17))
    for triple in ((a, b, c), (a, b, b)):
        np.testing.assert_allclose(triple_products(*triple), np.einsum("ni,nj,nk->ijk", *triple), atol=1e-11)
