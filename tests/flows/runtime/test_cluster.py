import os
import signal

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
        ({"job_script_prologue": "module load python"}, "give a list"),
        ({"scheduler_options": "host"}, "keys and values"),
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


def test_local_workers_keep_to_an_allocations_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert (worker_count(ClusterChoice()), worker_count(ClusterChoice(3))) == (1, 3)


def test_a_running_scheduler_tells_its_sizes_never_pauses_and_its_loss_is_an_error():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "worker_dashboard_address": "127.0.0.1:0",
        **LOOPBACK,
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="4GB", **options) as cluster:
        choice = ClusterChoice(scheduler=cluster.scheduler_address)
        assert (worker_count(choice), worker_memory(choice)) == (2, 2 * 10**9)
        memory = cluster.workers[0].memory_manager
        with dask_client(choice):
            assert memory.memory_pause_fraction > 1
        assert memory.memory_pause_fraction == 0.8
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


@pytest.mark.parametrize(
    ("changes", "seconds"),
    [
        ({"walltime": "90"}, 5400),
        ({"walltime": "1:30"}, 90),
        ({"walltime": "2-03"}, 51 * 3600),
        ({"walltime": "1-00:30"}, 24.5 * 3600),
        ({"walltime": "1:30", "kind": "lsf"}, 5400),
        ({"walltime": "90", "kind": "pbs"}, 90),
        ({"walltime": "0"}, None),
        ({"walltime": "UNLIMITED"}, None),
        ({}, 1800),
        ({"job_extra_directives": ["--time=2-00"]}, None),
        ({"job_extra_directives": ["--time-min=5", "--threads-per-core=1"]}, 1800),
    ],
)
def test_a_wall_time_is_read_as_its_queue_reads_it(changes, seconds, tmp_path):
    assert queues.read_queue(cluster_file(tmp_path, **changes)).walltime == seconds


def test_a_cluster_file_may_move_the_dashboard(tmp_path):
    queue = queues.read_queue(cluster_file(tmp_path, scheduler_options={"dashboard_address": "127.0.0.2:1"}))
    assert queues.cluster_options(queue)["scheduler_options"] == {"dashboard_address": "127.0.0.2:1"}
