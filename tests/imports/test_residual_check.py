import numpy as np
import pytest

from liftrom.errors import InputError
from support.problems import checked, snapshots
from support.spectral import sine_gordon

TIMES = np.arange(1201) / 50
LINE = {"domain": [-15, 15], "points": 96, "boundary": "periodic"}


@pytest.fixture(scope="module")
def run():
    return sine_gordon(TIMES)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notes_on(q, step, *overrides, grid=LINE, **more):
    np.save("q.npy", q)
    run = {"q": {"file": "q.npy", "layout": "time-by-node"}, "times": {"step": step}} | more
    study = {"model": {"potential": "1 - cos(q)"}, "grid": grid, "snapshots": [run]}
    notes = checked(study | {"reduce": {"ranks": 2, "methods": "psd"}}, *overrides)[1]
    return "\n".join(line for line in notes.splitlines() if "finite differences" not in line)


@pytest.mark.parametrize("every", [1, 5, 25, 50, 100, 150, 200])
def test_a_spectral_solver_passes_at_any_spacing(run, every):
    assert not notes_on(run[0][::every], every / 50)


@pytest.mark.parametrize("every", [300, 330, 370])
def test_snapshots_a_period_apart_are_not_refused(run, every):
    notes = notes_on(run[0][::every], every / 50)
    assert not notes or "far apart" in notes


def test_noise_and_a_coarse_grid_pass(run):
    assert not notes_on(run[0] + 1e-2 * np.random.default_rng(0).standard_normal(run[0].shape), 0.02)
    assert not notes_on(run[0][::5, ::2], 0.1, "grid.points=48")


@pytest.mark.parametrize(
    ("change", "step", "override", "cause"),
    [
        (np.transpose, 0.1, "name=a", 'transposed .*layout = "node-by-time"'),
        (np.copy, 0.02, "name=a", r"time step between snapshots were 0\.(1|09[89])"),
        (np.copy, 0.2, "name=a", "time step between"),
        (np.degrees, 0.1, "name=a", r"multiplied by about 0\.01[78]"),
        (np.copy, 0.1, "model.wave_speed=3", r"stiffness were scaled by 0\.11"),
        (np.copy, 0.1, "model.potential=2 - 2*cos(q)", r"potential were scaled by 0\.(5|49)"),
    ],
)
def test_a_cause_that_fits_is_named(run, change, step, override, cause):
    with pytest.raises(InputError, match=rf"\[snapshots #1\]: q.npy does not solve.*{cause}"):
        notes_on(change(run[0][:480:5]), step, override)


def test_another_equation_is_warned_of(run):
    assert "does not solve" in notes_on(run[0][::5], 0.1, "model.source=sin(3*t)*sech(x)")
    np.save("p.npy", 3 * run[1][::5])
    assert "velocities are" in notes_on(run[0][::5], 0.1, p="p.npy")


@pytest.mark.parametrize("points", [[12, 9], [10, 10]])
def test_the_other_order_of_the_nodes_is_named(points):
    grid = {"domain": [[-5, 5], [-2, 2]], "points": points, "boundary": "periodic"}
    model = {"potential": "1 - cos(q)", "q0": "2 * exp(-x^2 / 4 - y^2)"}
    q = snapshots(checked({"model": model, "grid": grid, "time": {"step": 0.1, "end": 4}})[0])[0]
    assert not notes_on(q, 0.1, grid=grid)
    with pytest.raises(InputError, match='order = "F"'):
        notes_on(q.reshape(-1, *points).reshape(len(q), -1, order="F"), 0.1, grid=grid)
