import json
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io
import xarray as xr

import liftrom as library
from support.browser import browser_page
from support.command import liftrom
from support.models import relative

RELEASED = Path(__file__).parent / "store" / "format-1"


def test_stored_errors_and_energies_are_those_of_the_fields(small_store):
    store = library.open(small_store)
    full, reduced = store.snapshots(mu=0.8), store.fields("psd", rank=6, mu=0.8)
    assert full.q.dims == reduced.q.dims == ("time", "x", "y") and full.q.chunks and reduced.q.chunks
    (row,) = store.results(method="psd", rank=6, field="q", mu=0.8).itertuples()
    assert row.error == pytest.approx(relative(reduced.q.values, full.q.values))
    q, p, (dx, dy) = reduced.q[-1].values, reduced.p[-1].values, (10 / 24, 8 / 21)
    gradient = (((np.roll(q, 1, 0) - q) / dx) ** 2).sum() + (
        (np.diff(q, axis=1, prepend=0, append=0) / dy) ** 2
    ).sum()
    energy = dx * dy * (gradient / 2 + (p**2 / 2 + 0.2 * q**4).sum())
    assert float(store.energies("psd", rank=6, mu=0.8).energy[-1]) == pytest.approx(energy)
    np.testing.assert_allclose(store.rom("psd", rank=6).predict(mu=0.8).q, reduced.q, atol=1e-11)
    assert (store.summary().finished == store.summary().planned).all() and store.singular_values(
        "w1"
    ).size == 14


def test_predictions_from_a_csv_match_single_ones(small_store, tmp_path):
    np.savetxt(tmp_path / "points.csv", np.linspace(0.5, 1.1, 1100), header="mu", comments="")
    done = liftrom(
        "predict",
        small_store,
        "--points",
        "points.csv",
        "--probe",
        "0,0.2",
        "--end",
        4,
        "--format",
        "json",
        cwd=tmp_path,
    )
    assert "outside the training range" in done.stderr and 0 < json.loads(done.stdout)[0]["energy_gap"] < 0.01
    probed, rom = (
        xr.open_zarr(tmp_path / "prediction.zarr", consolidated=False),
        library.open(small_store).rom(),
    )
    single = rom.predict(mu=float(probed.mu[700]), end=4).q.sel(x=0, y=0.2, method="nearest")
    np.testing.assert_allclose(probed.q[700, :, 0], single, atol=1e-12)
    liftrom(
        "predict", small_store, "-p", "mu=0.6", "--start", "q0=sech(x^2+y^2)", "-o", tmp_path / "fields.zarr"
    )
    fields = xr.open_zarr(tmp_path / "fields.zarr", consolidated=False)
    np.testing.assert_allclose(fields.q[0], rom.predict(mu=0.6, q0="sech(x^2+y^2)").q, atol=1e-12)
    assert "never overwritten" in liftrom("predict", small_store, "-p", "mu=0.6", cwd=tmp_path, code=2).stderr


@pytest.mark.parametrize("method", ["lifted", "spdeim"])
def test_an_exported_model_needs_no_store_prefect_or_dask(method, store, tmp_path):
    expected = library.open(store).rom(method, rank=6).predict(mu=0.7, end=5).q.values
    for name in ("rom.npz", "rom.mat"):
        liftrom("export", store, "--method", method, "--rank", 6, "-o", tmp_path / name)
    shutil.rmtree(store)
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['prefect', 'dask', 'distributed', 'zarr']))\n"
        "import liftrom, numpy\n"
        "numpy.save('q.npy', liftrom.load_rom('rom.npz').predict(mu=0.7, end=5).q.values)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "q.npy"), expected, atol=1e-13)
    assert scipy.io.loadmat(tmp_path / "rom.mat", simplify_cells=True)["rates"][1]["operator"].shape == (6, 6)


def test_a_store_and_a_model_of_format_1_open_whole(tmp_path):
    shutil.unpack_archive(RELEASED / "store.zip", tmp_path)
    liftrom("verify", tmp_path)
    store = library.open(tmp_path)
    for row in store.results(regime="test", field="q", mu=0.8).itertuples():
        predicted = store.rom(row.method, integrator=row.integrator).predict(mu=0.8).q.values
        assert relative(predicted, store.snapshots(mu=0.8).q.values) == pytest.approx(row.error)
    exported = library.load_rom(RELEASED / "model.npz").predict(mu=0.8).q
    np.testing.assert_allclose(exported, store.fields(mu=0.8).q, atol=1e-10)


def test_a_newer_format_is_refused(store, small_study):
    (root := store / "zarr.json").write_text(
        root.read_text().replace('"liftrom_format": 1', '"liftrom_format": 2')
    )
    for arguments in (["results", store], ["run", small_study, "--store", store]):
        assert "Upgrade liftrom" in liftrom(*arguments, code=2).stderr


def test_the_series_for_paraview_holds_the_fields(small_store, tmp_path):
    liftrom("paraview", small_store, "-p", "mu=0.5", "--every", 30, "-o", tmp_path / "run.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "run.xdmf") as reader:
        points, _ = reader.read_points_cells()
        x, y, _ = points.T
        assert reader.num_steps == 3
        np.testing.assert_allclose(
            reader.read_data(0)[1]["q"], 2 * np.exp(-(x**2) - 2 * (y - 0.3) ** 2), atol=1e-14
        )


def test_the_report_fetches_nothing_and_keeps_the_name_as_text(small_store, tmp_path):
    liftrom("report", small_store, "--output", page_file := tmp_path / "r.html", "--figures", tmp_path)
    assert len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.png"))) == 6
    with browser_page() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_file.as_uri())
        assert page.inner_text("h1") == "<script>alert(1)</script> {x}" and not page.locator("script").count()
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 6
    assert [url for url in requests if not url.startswith("data:")] == [page_file.as_uri()]


def test_a_name_stays_text_in_csv_and_on_the_terminal(small_study, store):
    liftrom("run", small_study, "--store", store, "--set", r'name="=1+1\u001b[2J"')
    assert liftrom("summary", store, "--format", "csv").stdout.splitlines()[1].startswith(r"'=1+1\x1b[2J,")
