import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from liftrom.flows.runtime.memory import memory_limit

UNLIMITED = 2**63 - 4096


@pytest.mark.parametrize(
    ("group", "root", "kind", "limits"),
    [
        ("0::/job/step", "/", "cgroup2", {"job/memory.max": 10**8, "job/step/memory.max": "max"}),
        ("0::/job/step", "/", "cgroup2", {"job/memory.max": 10**9, "job/step/memory.high": 10**8}),
        ("0::/", "/", "cgroup2", {"memory.max": 10**8, "memory.low": 1, "job/memory.max": 1}),
        ("0::/box/job", "/box", "cgroup2", {"job/memory.max": 10**8}),
        (
            "5:cpu:/other\n4:memory:/job/step\n0::/",
            "/",
            "cgroup",
            {"job/memory.limit_in_bytes": 10**8, "job/step/memory.limit_in_bytes": UNLIMITED},
        ),
    ],
)
def test_the_tightest_control_group_above_the_process_counts(group, root, kind, limits, tmp_path):
    (tmp_path / "the groups/job/step").mkdir(parents=True)
    for name, limit in limits.items():
        (tmp_path / "the groups" / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:9 {root} {tmp_path}/the\\040groups rw - {kind} none rw\n"
    )
    assert memory_limit(tmp_path) == 10**8


@pytest.fixture
def nested_group():
    """A real control group with no limit, in one of 1 GiB. Both lie inside this process's own."""
    own = re.search(r"(?m)^\d+:memory:/(.*)", text := Path("/proc/self/cgroup").read_text())
    root, limit = ("memory", "memory.limit_in_bytes") if own else ("", "memory.max")
    job = Path("/sys/fs/cgroup", root, (own or re.search(r"0::/(.*)", text))[1], f"liftrom-{os.getpid()}")
    with ExitStack() as stack:
        try:
            for group in (job, job / "step"):
                group.mkdir()
                stack.callback(group.rmdir)
            (job / limit).write_text(str(2**30))
        except OSError:
            pytest.skip("needs the right to make a control group with a memory limit")
        yield job / "step"


@pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
def test_local_workers_share_the_limit_of_a_real_nested_group(nested_group):
    code = """
import os, pathlib, sys
pathlib.Path(sys.argv[1], "cgroup.procs").write_text(str(os.getpid()))
from liftrom.flows.runtime.cluster import ClusterChoice, worker_memory
print(worker_memory(ClusterChoice(2)))
"""
    assert int(subprocess.check_output([sys.executable, "-c", code, nested_group])) == int(0.4 * 2**30)


@pytest.mark.parametrize(
    "allocation", [{"SLURM_MEM_PER_NODE": "100"}, {"SLURM_MEM_PER_CPU": "25", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_an_allocation_counts_without_control_groups(allocation, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # The whole node.
    assert memory_limit(tmp_path) == psutil.virtual_memory().total
    for name, value in allocation.items():
        monkeypatch.setenv(name, value)
    assert memory_limit(tmp_path) == 100 * 2**20


def test_a_run_without_workers_is_sized_without_dask():
    code = """
import sys
from liftrom.flows.runtime.cluster import ClusterChoice, worker_memory
print(worker_memory(ClusterChoice(0)), "distributed" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == [str(int(0.8 * memory_limit())), "False"]
