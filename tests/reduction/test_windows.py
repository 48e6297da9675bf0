"""Windows in time: a pulse that crosses its line needs many modes in all, and few at any time."""

import pickle
import warnings

import numpy as np
import pytest

import liftrom as library
from liftrom.flows import run_study
from liftrom.kernels.cubature_slots import GAP
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare
from liftrom.store.catalog import read_catalog
from support.command import items, liftrom
from support.equations import stored
from support.models import relative

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
PULSE = {
    "model": {
        "potential": "q^4/4",
        "wave_speed": "1 + c*tanh(x)",
        "q0": "exp(-(x + 14)^2)",
        "p0": "2*(1 - c)*(x + 14)*exp(-(x + 14)^2)",
    },
    "grid": {"domain": [-20, 20], "points": 320, "boundary": "periodic", "grid_error": False},
    "time": {"scheme": "leapfrog", "step": 0.04, "end": 16, "save_every": 5, "step_error": False},
    "parameters": {"train": {"c": [0.1, 0.125, 0.15, 0.175, 0.2]}, "test": {"c": 0.16}},
    "outputs": {"middle": {"value": "q", "at": [-4]}},
    "reduce": {"ranks": [72], "windows": 8},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run_study(PULSE, tmp_path_factory.mktemp("windows") / "store", workers=0)


def error_of(rom, point, **times):
    request = prepare(rom._trained, [point], {}, *(times.get(key) for key in ("end", "step", "save_every")))
    return true_motion_error(request, point)


def test_small_windows_are_nearly_as_good_as_their_one_basis(folder):
    catalog, store = read_catalog(folder), library.open(folder)
    ranks = catalog.item(catalog.roms[0].windows).facts["ranks"]
    assert len(ranks) == 8 and np.mean(ranks) < 0.6 * 72
    with stored(PULSE | {"reduce": {"ranks": [72], "methods": ["cubature"]}}) as whole:
        single = whole.results(field="q").motion_error.to_numpy()
    rows = store.results(field="q")
    assert (rows.motion_error < 1.5 * single).all() and single.max() < 0.02
    assert (abs(np.log(rows.error_estimate / rows.motion_error)) < np.log(3)).all()
    assert "8 windows in time" in " ".join(store.verdict()["sentences"])
    assert "ranks of the windows" in (folder / "report.html").read_text()


@pytest.mark.parametrize("scheme", ["leapfrog", "midpoint"])
def test_the_balance_holds_across_the_switches_with_loss_and_a_source(scheme):
    model = PULSE["model"] | {"damping": "0.1*sech(x + 8)", "source": "0.2*c*sin(2*t)*sech(x + 10)"}
    time = PULSE["time"] | {"scheme": scheme, "end": 8, "train_until": 6}
    with stored(PULSE | {"model": model, "time": time, "reduce": {"ranks": [24], "windows": 5}}) as store:
        found = store.energies(c=0.16)
        assert store.results().lifted_energy_drift.max() < 1e-10
        assert float(abs(found.supplied).max()) > 0.01 * float(found.energy[0])
        assert np.ptp((found.lifted_energy - found.supplied).values) < 1e-10 * float(found.energy[0])


def test_other_times_steps_and_starts(folder):
    rom, point = library.open(folder).rom(), {"c": 0.16}
    usual, error = rom.predict(point).q.values, error_of(rom, point)
    with stored(PULSE | {"reduce": {"ranks": [72], "methods": ["cubature"]}}) as whole:
        assert error_of(rom, point, end=17) < 1.5 * error_of(whole.rom(), point, end=17)
    np.testing.assert_allclose(rom.predict(point, end=7).q, usual[:36], atol=1e-12)
    for every in (7, 100, 400):
        sparse = rom.predict(point, save_every=every).q
        shared = np.intersect1d(sparse.time, np.arange(81).round(12) / 5)
        assert relative(sparse.sel(time=shared).values, usual[(5 * shared).round().astype(int)]) < 3 * error
    assert relative(rom.predict(point, step=0.02, save_every=10).q.values, usual) < 0.03
    later = library.open(folder).snapshots(c=0.16).isel(time=slice(40, None))
    restarted = rom.predict(point, q0=later.q[0].values, p0=later.p[0].values, end=8)
    assert relative(restarted.q.values, later.q.values) < 5 * error


def test_what_a_switch_loses_shows_in_the_gap(folder):
    rom = library.open(folder).rom()
    near, far = (rom.predict(c=c) for c in (0.16, 0.45))
    assert near.energy_gap < 1e-2 and far.energy_gap > 0.05 and far.error_estimate > 0.1


def test_batches_exports_and_resuming_agree(folder, tmp_path):
    (rom := library.open(folder).rom()).export(tmp_path / "rom.npz")
    points = [{"c": c} for c in np.linspace(0.1, 0.2, 6)]
    many = library.load_rom(tmp_path / "rom.npz").predict_many(points)
    for number in (2, 5):  # One is stepped in a group of four, and one alone.
        np.testing.assert_allclose(many.middle[number], rom.predict(points[number]).middle, atol=1e-11)
    np.testing.assert_allclose(many.middle, rom.function("middle")([[p["c"]] for p in points]), atol=1e-11)
    before = items(folder)
    with warnings.catch_warnings(action="ignore"):
        run_study(PULSE, folder, workers=0)
    assert items(folder) == before
    liftrom("verify", folder)


def test_what_is_read_window_by_window_is_that_of_the_whole_run(folder):
    rom = library.open(folder).rom()
    request = prepare(rom._trained, [{"c": 0.12}, {"c": 0.19}], {}, 17, None, 7)
    run, rows = request.run(request.points).own, np.random.default_rng(0).standard_normal((2, 72))
    times = np.array([0, 1, 7, 8, 30, 57, 60])
    for name, whole in run.states.items():
        np.testing.assert_allclose(run.sampled(name, times), whole[:, times], atol=1e-13)
        np.testing.assert_allclose(run.times(name, rows), whole @ rows.T, atol=1e-12)
    np.testing.assert_array_equal(run.gap, run.energy_ledger[:, -1, GAP])
    single = rom.predict(c=0.16)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(single)).middle, single.middle, atol=1e-13)


def test_a_tolerance_takes_windows_only_where_they_pay():
    with stored(PULSE | {"reduce": {"tolerance": 0.01, "methods": ["cubature"]}}) as store:
        assert store.results(field="q", regime="train").motion_error.mean() <= 0.01
        assert store.rom().rank > 40 and "windows" not in " ".join(store.verdict()["sentences"])


@pytest.mark.parametrize(
    ("change", "words"),
    [({"windows": 60}, "two saved intervals each"), ({"methods": ["psd"]}, "only cubature has windows")],
)
def test_windows_that_cannot_be_are_refused(change, words, tmp_path):
    with pytest.raises(library.InputError, match=words):
        run_study(PULSE | {"reduce": PULSE["reduce"] | change}, tmp_path, workers=0)
