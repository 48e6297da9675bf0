import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import liftrom as library
from support.command import liftrom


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
