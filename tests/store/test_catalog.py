import shutil
from pathlib import Path

import numpy as np
import pytest

import liftrom as library
from liftrom.flows import run_study
from liftrom.store.location import FORMAT
from support.command import items, liftrom
from support.models import relative

RELEASED = Path(__file__).parent / "format-1"


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize("folder", sorted(RELEASED.parent.glob("format-*")), ids=lambda folder: folder.name)
def test_a_store_and_a_model_of_each_format_open_whole(folder, tmp_path):
    shutil.unpack_archive(folder / "store.zip", tmp_path)
    liftrom("verify", tmp_path)
    store = library.open(tmp_path)
    for row in store.results(regime="test", field="q", mu=0.8).itertuples():
        predicted = store.rom(row.method, integrator=row.integrator).predict(mu=0.8).q.values
        assert relative(predicted, store.snapshots(mu=0.8).q.values) == pytest.approx(row.error)
    exported = library.load_rom(folder / "model.npz").predict(mu=0.8)
    estimate = store.results(regime="test", field="q", mu=0.8).error_estimate[0]
    np.testing.assert_allclose(exported.error_estimate, estimate, rtol=1e-6)
    np.testing.assert_allclose(exported.q, store.fields(mu=0.8).q, atol=1e-10)


def test_running_its_study_again_upgrades_it_and_repeats_no_run(tmp_path, monkeypatch):
    shutil.unpack_archive(RELEASED / "store.zip", tmp_path)
    runs, store = items(tmp_path, "runs"), library.open(tmp_path)
    before = store.results().error
    with monkeypatch.context() as patch:
        patch.delattr("liftrom.tasks.sweep.solve_in_chunks")
        run_study(store.study | {"outputs": {"peak": {"max": "q"}}}, tmp_path, workers=0)
    assert items(tmp_path, "runs") == runs and store.outputs().sizes["point"] == len(runs)
    assert store.results().motion_error.notna().all()
    np.testing.assert_allclose(store.results().error, before, rtol=0.01)
    assert "step_error = true" in " ".join(store.verdict()["sentences"])
    run_study(store.study, tmp_path, overrides=["time.step_error=true"], workers=0)
    assert items(tmp_path, "runs") == runs and store.verdict()["step_error"] > 0


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
def test_a_store_of_format_2_resumes_without_any_run_of_the_full_model(tmp_path, monkeypatch):
    shutil.unpack_archive(RELEASED.with_name("format-2") / "store.zip", tmp_path)
    runs, store = items(tmp_path, "runs"), library.open(tmp_path)
    before = store.results(field="q").motion_error
    for module in ("tasks.sweep", "tasks.checks"):
        monkeypatch.delattr(f"liftrom.{module}.solve_in_chunks")
    run_study(store.study, tmp_path, workers=0)
    assert items(tmp_path, "runs") == runs and store.verdict()["speed_up"] > 0
    assert (store.results(field="q").motion_error < 1.1 * before).all()
    assert "grid_error = true" in " ".join(store.verdict()["sentences"])


def test_a_newer_format_is_refused(store, small_study):
    (root := store / "zarr.json").write_text(
        root.read_text().replace(f'"liftrom_format": {FORMAT}', f'"liftrom_format": {FORMAT + 1}')
    )
    for arguments in (["results", store], ["run", small_study, "--store", store, "--workers", 0]):
        assert "Upgrade liftrom" in liftrom(*arguments, code=2).stderr
