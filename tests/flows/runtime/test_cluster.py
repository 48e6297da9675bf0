import os
import signal
from types import SimpleNamespace

import pytest
import yaml
from distributed import LocalCluster

from liftrom.errors import InputError, LiftromError
from liftrom.flows.runtime import queues
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client, worker_count, worker_memory
from liftrom.flows.runtime.workers import Pool
from support.processes import closed_port
from support.tasks import run_task

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def cluster_file(folder, **changes):
    options = {
        "kind": "slurm",
        "jobs": 3,
        "cores": 4,
        "memory": "8GB",
        "scheduler_options": LOOPBACK,
    } | changes
    (path := folder / "queue.yaml").write_text(yaml.dump({k: v for k, v in options.items() if v is not None}))
    return path


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"workers": -1}, "0 or more"),
        *(({"memory_limit": size}, "not a size") for size in ("lots", "16", "GB", "-1GB", "0GB", "")),
        ({"scheduler": "missing.json"}, "neither a file nor an address"),
        ({"scheduler": __file__}, "not a file from"),
        ({"scheduler": "127.0.0.1:1", "workers": 2}, "local workers"),
        ({"scheduler": "127.0.0.1:1", "cluster": "c.yaml"}, "not both"),
        ({"memory_limit": "2GB", "cluster": "c.yaml"}, "set memory in"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        ClusterChoice(**flags)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "condor"}, "kind: give one of"),
        ({"maximum": 4}, "either jobs"),
        ({"jobs": None}, "either jobs"),
        ({"jobs": None, "minimum": 3, "maximum": 2}, "maximum: give a whole number from 3"),
        ({"cores": True}, "cores"),
        ({"memory": 8}, "memory"),
        ({"walltime": 14400}, "in quotes"),
    ],
)
def test_bad_cluster_files_are_refused(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        ClusterChoice(cluster=cluster_file(tmp_path, **changes))


def test_sizes_are_known_without_a_cluster(tmp_path):
    adaptive = ClusterChoice(cluster=cluster_file(tmp_path, jobs=None, maximum=5))
    assert (worker_count(adaptive), worker_memory(adaptive)) == (20, 2 * 10**9)
    assert worker_memory(ClusterChoice(memory_limit="1.5GB")) == 1.5e9
    assert worker_memory(ClusterChoice(1)) == pytest.approx(4 * worker_memory(ClusterChoice(4)))


def test_a_running_scheduler_tells_its_sizes_and_its_loss_is_an_error():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "worker_dashboard_address": "127.0.0.1:0",
        **LOOPBACK,
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="4GB", **options) as cluster:
        choice = ClusterChoice(scheduler=cluster.scheduler_address)
        assert (worker_count(choice), worker_memory(choice)) == (2, 2 * 10**9)
        with dask_client(choice) as client:
            results = Pool(client).map(abs, range(100), "abs")
            next(results)
            cluster.close()
            with pytest.raises(LiftromError, match="was lost"):
                list(results)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("liftrom.flows.runtime.cluster._CONNECT_SECONDS", 0.2)
    with pytest.raises(LiftromError, match="cannot be reached"):
        worker_memory(ClusterChoice(scheduler=f"tcp://127.0.0.1:{closed_port()}"))


def test_losing_all_local_workers_is_an_error_and_the_environment_is_kept():
    def kill_them_all():
        os.killpg(0, signal.SIGKILL)

    before = dict(os.environ)
    with dask_client(ClusterChoice(1)) as client, pytest.raises(LiftromError, match="was lost"):
        run_task(Pool(client), kill_them_all, label="kill")
    assert dict(os.environ) == before


@pytest.mark.parametrize("security", [True, False])
@pytest.mark.parametrize(
    ("sbatch", "message"),
    [(None, "sbatch is not on the PATH"), ("echo no such partition; exit 1", "no such partition")],
)
def test_a_failed_submission_is_explained_and_leaves_no_keys(
    sbatch, message, security, tmp_path, monkeypatch
):
    if sbatch:
        (tmp_path / "sbatch").write_text(f"#!/bin/sh\n{sbatch}")
        (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    choice = ClusterChoice(cluster=cluster_file(tmp_path, security=security))
    with pytest.raises(LiftromError, match=message), dask_client(choice):
        pass
    assert not list(tmp_path.glob(".*"))


def test_jobs_are_given_up_only_when_none_still_waits(monkeypatch):
    def ended(*present):
        cluster.sync = lambda _: ({"a", "b"}, set(present))
        watch.all_ended()
        now[0] += 3600
        return watch.all_ended()

    now, cluster = [0], SimpleNamespace()
    monkeypatch.setattr(queues, "time", SimpleNamespace(monotonic=lambda: now[0]))
    watch = queues.JobWatch(cluster)
    assert [ended(), ended("a"), ended(), ended("b"), ended()] == [False, False, False, False, True]
