"""Every method on every kind of equation that it serves."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import liftrom as library
from liftrom.solvers.timeline import Timeline
from support import models
from support.equations import KINDS, results_of, stored

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
CASES = [
    (kind, scheme)
    for kind in KINDS
    for scheme in ("midpoint", "leapfrog")
    if (kind, scheme) != ("condensate", "leapfrog")
]


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_each_method_nears_its_projection_error_and_keeps_the_balance(kind, scheme, tmp_path):
    study = copy.deepcopy(KINDS[kind])
    study["time"]["scheme"] = scheme
    with stored(study) as store:
        for row in store.results(regime="test").itertuples():
            if row.field not in ("p", "u_t", "v_t"):
                assert row.motion_error < 3 * row.motion_projection_error, row
                assert 1 / 3 < row.error_estimate / row.motion_error < 3, row
            energies = store.energies(row.method, a=1).compute()
            scale = float(abs(energies.energy).max())
            assert row.energy_error < 2e-3 * scale and (
                row.method == "psd" or row.lifted_energy_drift < 1e-11
            ), row
            if "supplied" in energies:  # The balance is no small figure merely because nothing was exchanged.
                assert float(abs(energies.supplied).max()) > 20 * row.energy_error
        for method in study["reduce"]["methods"]:
            store.rom(method).export(tmp_path / "rom.npz")
            predicted, kept = library.load_rom(tmp_path / "rom.npz").predict(a=1), store.fields(method, a=1)
            for name in kept:
                np.testing.assert_allclose(predicted[name], kept[name], atol=1e-9)
        full, row = (
            store.snapshots(a=1)[name := next(iter(kept))].compute(),
            store.results(method=method, regime="test").iloc[0],
        )
        root = np.sqrt(full.r**2 + float(full.r[0]) ** 2 / 3) if "r" in full.dims else 1
        error = np.linalg.norm(root * (kept[name] - full)) / np.linalg.norm(root * (full - full.mean("time")))
        assert error == pytest.approx(row.motion_error, rel=1e-4)


def test_the_true_energy_holds_the_values_at_the_ends():
    study = copy.deepcopy(KINDS["driven ends"])
    study["reduce"]["methods"] = ["psd"]
    with stored(study) as store:
        fields, energy = store.fields(a=1).isel(time=40).compute(), float(store.energies(a=1).energy[40])
    q, h = np.append(np.sin(float(fields.time)) ** 3, fields.q), 8 / 80.5
    assert energy == pytest.approx(
        (np.diff(q) ** 2).sum() / h / 2 + h * float((fields.p**2 / 2 + 1 - np.cos(fields.q)).sum())
    )


def test_a_condensate_reports_its_mass():
    with stored(KINDS["condensate"]) as store:
        psi, mass = store.fields("cubature", a=1).psi, store.energies("cubature", a=1).mass.values
        np.testing.assert_allclose((abs(psi) ** 2).sum(["x", "y"]) * 0.4**2, mass)
        assert store.results(method="cubature", regime="test").mass_error.item() == pytest.approx(
            abs(mass / mass[0] - 1).max()
        )
        assert store.results(method="psd").mass_error.max() < 1e-12


@pytest.mark.parametrize(
    ("kind", "method", "cause"),
    [
        ("toda", "lifted", "slope"),
        ("contact", "lifted", "smooth"),
        ("condensate", "lifted", "Laplacian"),
        ("two fields", "spdeim", "one wave field"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(kind, method, cause):
    study = copy.deepcopy(KINDS[kind])
    study["reduce"]["methods"] = [method]
    with pytest.raises(library.InputError, match=rf"methods: {method} cannot serve.*{cause}.*cubature can"):
        results_of(study)


@pytest.mark.parametrize(("kind", "method"), [("contact", "cubature"), ("junction", "lifted")])
def test_the_default_is_lifted_where_that_serves(kind, method):
    assert set(results_of(KINDS[kind] | {"reduce": {"ranks": [4]}}).method) == {method}


@pytest.mark.parametrize("scheme", ["midpoint", "leapfrog"])
def test_cubature_drifts_by_less_than_1e_10_in_1e5_steps(scheme):
    grid, timeline = models.line(120), Timeline(0.05, 101, scheme=scheme)
    rom = models.train(
        models.wave("1 - cos(q)"), grid, timeline, models.breather_start(grid.axes[0].nodes), "cubature", 10
    )
    assert models.drift(rom, timeline=Timeline(0.05, 101, 1000, scheme=scheme)) < 1e-10


def test_a_model_steps_as_its_data_did():
    grid, timeline = models.line(120), Timeline(0.2, 60, scheme="leapfrog")
    equation, start = models.wave("q^4"), models.breather_start(grid.axes[0].nodes) / 4
    full = models.solve(equation, grid, timeline, start)[0]
    for method in ("cubature", "psd", "spdeim", "lifted"):
        rom = models.train(equation, grid, timeline, start, method, 24, basis="plain")
        other = {"timeline": Timeline(0.2, 60), "integrator": rom.integrator.replace("leapfrog", "midpoint")}
        staggered, midpoint = (
            models.relative(models.run(rom, **changes).states["q"][0] @ rom.model.bases["state"].T, full)
            for changes in ({}, other)
        )
        # The lifted variables are integrated in time, which leaves an error of its own at so large a step.
        assert staggered < midpoint / (1.5 if method == "lifted" else 4), method


def sine_gordon(length=1.0, time=1.0, size=1.0, shift=0.0, constant=0.0):
    field = f"(q - {shift!r}) / {size!r}"
    return {
        "model": {
            "potential": f"({size!r} / {time!r})^2 * (a * (1 - cos({field})) + {constant!r})",
            "wave_speed": length / time,
            "q0": f"{shift!r} + {size!r} * 2 * sech(x / {length!r} - 1)",
        },
        "grid": {
            "domain": [-10 * length, 10 * length],
            "points": 80,
            "boundary": {"dirichlet": [shift, shift]},
        },
        "time": {"step": 0.02 * time, "end": 4 * time, "save_every": 4, "step_error": False},
        "parameters": {"train": {"a": [0.8, 1.2]}, "test": {"a": [1.0]}},
        "reduce": {"ranks": [10], "methods": ["lifted", "psd", "cubature"]},
    }


@pytest.fixture(scope="module")
def natural():
    return results_of(sine_gordon())


@settings(derandomize=True, database=None, deadline=None, max_examples=4)
@given(
    *[
        st.sampled_from(scales)
        for scales in [(1e-5, 300.0), (1e-12, 1e3), (1e-3, 50.0), (1e4, -7.0), (100.0, 0.0)]
    ]
)
def test_units_origin_and_a_constant_in_the_potential_change_nothing(
    natural, length, time, size, shift, constant
):
    found = results_of(sine_gordon(length, time, size, shift * size, constant))
    for measure in ("motion_error", "error_estimate"):
        np.testing.assert_allclose(found[measure], natural[measure], rtol=0.1)
    assert found.lifted_energy_drift.max() < 1e-8


@pytest.mark.parametrize("potential", ["1 - cos(q)", "log(cosh(q))"])
def test_a_constant_in_the_potential_leaves_the_gap_and_the_errors(potential):
    def scores(constant):
        study = sine_gordon()
        study["model"]["potential"] = f"a * ({potential}) + {constant}"
        with stored(study) as store:
            gaps = [store.rom(method).predict(a=1).energy_gap for method in ("lifted", "cubature")]
            return [*gaps, *store.results().motion_error, *store.results().energy_error]

    np.testing.assert_allclose(scores(100), scores(0), rtol=1e-4)
