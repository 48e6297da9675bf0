import json

import numpy as np
import pytest
import xarray as xr

import liftrom as library
from support.command import liftrom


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
    probed = xr.open_zarr(tmp_path / "prediction.zarr", consolidated=False)
    rom = library.open(small_store).rom()
    single = rom.predict(mu=float(probed.mu[700]), end=4).q.sel(x=0, y=0.2, method="nearest")
    np.testing.assert_allclose(probed.q[700, :, 0], single, atol=1e-12)
    liftrom(
        "predict", small_store, "-p", "mu=0.6", "--start", "q0=sech(x^2+y^2)", "-o", tmp_path / "fields.zarr"
    )
    fields = xr.open_zarr(tmp_path / "fields.zarr", consolidated=True)
    with pytest.warns(library.LiftromWarning, match="misses"):
        np.testing.assert_allclose(fields.q[0], rom.predict(mu=0.6, q0="sech(x^2+y^2)").q, atol=1e-12)
    assert "never overwritten" in liftrom("predict", small_store, "-p", "mu=0.6", cwd=tmp_path, code=2).stderr
