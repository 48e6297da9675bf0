import os
import shutil

import pytest

from liftrom.flows.runtime.environment import quieten_prefect
from support.command import run_here
from support.studies import SMALL

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests run side by side.
quieten_prefect()
os.environ.pop("PREFECT_API_URL", None)


@pytest.fixture(scope="session", autouse=True)
def prefect_home(tmp_path_factory):
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small.toml"
    path.write_text(SMALL)
    return path


@pytest.fixture(scope="session")
def small_store(small_study):
    """Finished. Tests that change it take `store`."""
    run_here(small_study, "--store", path := small_study.with_suffix(".zarr"))
    return path


@pytest.fixture
def store(small_store, tmp_path):
    return shutil.copytree(small_store, tmp_path / "copy.zarr")
