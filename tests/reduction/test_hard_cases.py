"""Studies at the edges of what the methods serve: unlike sizes, fixed nodes, complex loads and sharp ones."""

import warnings

import numpy as np
import pytest
from scipy import sparse

from liftrom.bases.blocking import Blocking
from liftrom.bases.snapshots import Columns, RunSnapshots, SnapshotMatrix
from liftrom.bases.svd import randomized_svd, write_modes
from liftrom.reduction import sources
from liftrom.reduction.energies import energy_gap
from liftrom.reduction.operators import Operators
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.forms import Form
from liftrom.spaces.space import InnerProduct
from liftrom.symbolic.expressions import parse_expression, symbol
from support import models
from support.equations import WALLS, results_of, stored
from support.problems import checked

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")


def chain(folder):
    """Thirty nodes, of which the first and the last are fixed."""
    sparse.save_npz(folder / "K.npz", 9.0 * sparse.diags([-1.0, 2, -1], [-1, 0, 1], (30, 30), "csr"))
    np.save(folder / "x.npy", np.linspace(-5, 5, 30))
    return {"stiffness": str(folder / "K.npz"), "coordinates": str(folder / "x.npy"), "fixed": [0, 29]}


def study(model, space, reduce, **time):
    table = "matrices" if "stiffness" in space else "grid"
    time = {"step": 0.002, "end": 4, "save_every": 10, "step_error": False} | time
    return {"model": model, table: space, "time": time, "reduce": reduce}


@pytest.mark.parametrize(
    ("start", "ends"),
    [("0", ["0.5*sin(t)", 0]), ("1", ["exp(-i*t)", "exp(-i*t)*(1+0.2*sin(t))"]), ("1 + x/8", None)],
)
def test_what_the_ends_supply_to_a_complex_field_is_its_gain_of_energy(start, ends, tmp_path):
    space = WALLS | {"points": 60, "boundary": {"dirichlet": ends}} if ends else chain(tmp_path)
    model = {"equation": "schrodinger", "potential": "rho**2/2", "psi0": start}
    with stored(study(model, space, {"ranks": [20], "methods": ["cubature", "psd"]})) as store:
        assert store.results(method="cubature").lifted_energy_drift.max() < 1e-10
        for method in ("cubature", "psd"):
            found = store.energies(method).compute()
            assert np.ptp((found.energy - found.supplied).values) < 1e-3 * np.ptp(found.supplied.values)


@pytest.mark.parametrize("basis", ["plain", "balanced"])
def test_a_standard_lifting_may_multiply_the_field_by_a_variable(basis):
    reduce = {"ranks": [8], "methods": ["standard-lifted"], "basis": basis}
    tables = study({"potential": "q^4", "q0": "sech(x)/2"}, WALLS, reduce, step=0.02, save_every=2)
    assert results_of(tables).motion_error.max() < 0.02


@pytest.mark.parametrize(("method", "potential"), [("spdeim", "1 - cos(q)"), ("lifted", "log(cosh(q))")])
def test_a_method_samples_no_more_nodes_than_are_free(method, potential, tmp_path):
    model, reduce = {"potential": potential, "q0": "2*exp(-(x-1)**2)"}, {"ranks": [15], "methods": [method]}
    rows = results_of(study(model, chain(tmp_path), reduce, step=0.02, end=20))
    assert (rows.motion_error < 2 * rows.motion_projection_error).all()


@pytest.mark.parametrize("size", [1e-4, 1e-12])
def test_cubature_serves_a_small_field_as_well_as_psd_does(size):
    fields = {"u": {"start": "2*sech(x)"}, "v": {"start": f"{size}*sech(x-2)"}}
    model = {"potential": "u**4/4+u**2/2+v**2*u**2+v**2/2", "fields": fields}
    reduce = {"ranks": [25], "methods": ["cubature", "psd"]}
    rows = results_of(study(model, WALLS, reduce, step=0.02, end=10, save_every=5, scheme="leapfrog"))
    errors = rows.pivot(index="field", columns="method", values="motion_error")
    assert (errors.cubature < 1.1 * errors.psd).all() and errors.psd.max() < 0.02


def test_only_a_lifting_that_is_built_is_warned_of():
    focusing = {"equation": "schrodinger", "potential": "-rho**2", "psi0": "sech(x)"}
    assert "lifted" not in checked(study(focusing, WALLS, {"ranks": [4]}))[1]
    wave = study({"potential": "-q^4", "q0": "sech(x)/4"}, WALLS, {"ranks": [4]})
    assert "negative coefficient" in checked(wave)[1]


def test_modes_beyond_the_rank_of_the_snapshots_do_not_depend_on_round_off_or_blocks():
    grid, found = models.line(90), []
    x, t = grid.axes[0].nodes, np.arange(40)[:, None]
    exact, inner = np.sin(t) / np.cosh(x) + np.cos(t) * np.exp(-(x**2)), InnerProduct(grid, "mass")
    for noise, blocks in [(0, [(0, 90)]), (2e-16, [(0, 4), (4, 50), (50, 90)])]:
        q = exact * (1 + noise * np.random.default_rng(0).standard_normal(exact.shape))
        matrix = SnapshotMatrix((RunSnapshots({"q": q}, {}, 40),), (Columns(symbol("q")),), inner)
        blocking, modes = Blocking(tuple(slice(*block) for block in blocks)), np.empty((90, 12))
        write_modes(randomized_svd(matrix, 12, blocking), modes, inner, blocking)
        found.append(modes)
    np.testing.assert_allclose(*found, atol=1e-9)
    np.testing.assert_allclose(grid.cell_volume * modes.T @ modes, np.eye(12), atol=1e-13)


@pytest.mark.parametrize(
    ("nodes", "places", "good"), [(400, (24, 192), True), (40, (6, 48), True), (400, (12, 24), False)]
)
def test_a_moving_load_gets_the_places_that_it_needs_or_a_warning(nodes, places, good, monkeypatch):
    monkeypatch.setattr(sources, "_PLACES", places)
    grid, form = models.line(nodes), Form("weights", parse_expression("exp(-(x - t)^2)", None))
    x, t = grid.axes[0].nodes, np.linspace(-18, 18, 77)[:, None]
    basis = np.cos(np.outer(x, np.arange(5)) / 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        at, operator, miss = sources.interpolate_load(
            form, grid, {"t": (-18, 18)}, basis, Blocking((slice(0, nodes),))
        )
    error = models.relative(
        np.exp(-((at - t) ** 2)) @ operator.T, grid.cell_volume * np.exp(-((x - t) ** 2)) @ basis
    )
    assert (error < 1e-5) == good == (not caught)
    assert good or (error / 2 < miss < 2 * error and "too many shapes" in str(caught[0].message))


def test_a_gap_that_has_no_value_is_infinite():
    grid, timeline = models.line(60), Timeline(0.05, 20)
    start = models.breather_start(grid.axes[0].nodes) / 4
    rom = models.train(models.wave("q^4"), grid, timeline, start, "cubature", 4)
    run, lost = models.run(rom), models.run(rom)
    lost.energy_ledger[:] = np.nan
    gaps = [energy_gap(Operators(rom.model, [{}]), each, timeline, np.arange(20))[0] for each in (run, lost)]
    assert 0 < gaps[0] < 0.01 and gaps[1] == np.inf


def test_a_tolerance_may_take_a_mode_for_the_values_at_fixed_nodes(tmp_path):
    model = {"equation": "schrodinger", "potential": "rho**2/2", "psi0": "1 + x/8"}
    rows = results_of(study(model, chain(tmp_path), {"tolerance": 1e-6, "methods": ["psd"]}))
    assert rows.motion_error.item() < 1e-6 and rows["rank"].item() == 29
