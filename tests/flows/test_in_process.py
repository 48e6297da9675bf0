import subprocess
import sys

import pytest

import liftrom as library
from liftrom.flows.runtime.cluster import ClusterChoice
from liftrom.flows.study import start_up_hint
from liftrom.store.location import in_memory
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out
from liftrom.tasks.plan import Plan
from support.command import assert_same_errors, items

SCRIPT = """
import sys
sys.modules.update(dict.fromkeys(["prefect", "distributed"]))
from liftrom.flows import run_study
from liftrom.flows.cli import run_command
run_study(sys.argv[1], "out.zarr", workers=0, until="bases")
run_study(sys.argv[1], "out.zarr", workers=0)
values = ",".join(str(0.5 + n / 100) for n in range(20))
run_command(["predict", "out.zarr", "-p", f"mu={values}", "--workers", "0"])
"""


def test_no_workers_need_neither_prefect_nor_a_cluster(small_study, small_store, tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT, small_study], cwd=tmp_path, check=True)
    assert items(tmp_path / "out.zarr").keys() == items(small_store).keys()
    assert (tmp_path / "out.zarr/report.html").exists() and (tmp_path / "prediction.zarr").exists()
    assert not (tmp_path / "out.zarr/scratch").exists()


def test_a_plan_runs_into_memory(small_study, small_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with in_memory() as root:
        carry_out(Plan(Budget(make_problem(load_study(small_study, ())), 2e9), root))
        assert_same_errors(root, small_store)
        rom = library.open(root).rom()
    expected = library.open(small_store).rom().predict(mu=0.7).q.values
    assert rom.predict(mu=0.7).q.values == pytest.approx(expected, abs=1e-10)
    assert not list(tmp_path.iterdir())


def test_the_flag_is_mentioned_after_a_local_run_that_was_mostly_start_up():
    assert "took 9 of 12 s. --workers 0" in start_up_hint(ClusterChoice(), 9, 3)
    assert not start_up_hint(ClusterChoice(), 9, 30)
    assert not start_up_hint(ClusterChoice(scheduler="tcp://127.0.0.1:8786"), 9, 3)
