"""On a real Slurm. Only what needs a study runs one: the rest hands tasks to a pool."""

import json
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import httpx
import psutil
import pytest
import yaml

from liftrom.errors import LiftromError
from liftrom.flows.runtime import job_supervisor
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
from liftrom.flows.runtime.workers import Pool, check_workers
from support import slurm as support
from support.command import BIN, REPOSITORY, assert_same_errors, items, liftrom, wait_for
from support.loopback import watch_addresses
from support.processes import assert_all_end, background
from support.tasks import run_task

# One run to train on, with time chunks to spare for two lost jobs, and a reduced model that costs little.
LONG_RUN = """
[model]
potential = "mu * q^4 / 4"
q0 = "2 * exp(-x^2 - 2 * (y - 0.3)^2)"
[grid]
domain = [[-5, 5], [-4, 4]]
points = [48, 40]
boundary = ["periodic", "dirichlet"]
[time]
step = 0.00002
save_every = 25
end = 3
[parameters.train]
mu = [0.5]
[reduce]
ranks = [6]
methods = ["lifted"]
"""


class Slurm:
    """As one test sees it: the jobs of earlier tests do not count."""

    def __init__(self):
        self._earlier = set(support.jobs(os.environ, "all"))

    def jobs(self, states="all"):
        return [job for job in support.jobs(os.environ, states) if job not in self._earlier]

    def wait_until_empty(self):
        wait_for(lambda: not support.jobs(os.environ), 60)


@pytest.fixture(scope="module")
def daemons():
    with support.slurm() as environment:
        yield environment


@pytest.fixture
def slurm(daemons, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", daemons["SLURM_CONF"])
    monkeypatch.chdir(tmp_path)
    yield Slurm()
    support.cancel_all(daemons)


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """The study, and its undisturbed store."""
    (study := tmp_path_factory.mktemp("long") / "long.toml").write_text(LONG_RUN)
    liftrom("run", study, "--store", store := study.with_suffix(".zarr"), "--workers", 0)
    return study, store


def cluster_file(**options):
    loopback = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host", "127.0.0.1"]}
    (path := Path("slurm.yaml")).write_text(
        yaml.dump({"kind": "slurm", "cores": 1, "memory": "2GB"} | loopback | options)
    )
    return path


@contextmanager
def queue_pool(**options):
    """With threads to wait in, which are let go at the end."""
    with (
        dask_client(ClusterChoice(cluster=cluster_file(**options))) as client,
        ThreadPoolExecutor(2) as threads,
    ):
        pool = Pool(client, 2)
        try:
            yield client, pool, lambda *call: threads.submit(run_task, pool, *call, label="task")
        finally:
            pool.cancel()


def held_task():
    """It leaves a file named by its job, and lasts until there is a file `go`. Nested, to be sent whole."""

    def task():
        with Path(f"in-{os.environ['SLURM_JOB_ID']}").open("a") as file:
            file.write("x")
        while not Path("go").exists():
            time.sleep(0.02)
        return os.environ["SLURM_JOB_ID"]

    return task


def working(slurm, count):
    """The count-th job, once a held task is in it."""
    job = wait_for(lambda: slurm.jobs()[count - 1 :], 60)[0]
    wait_for(Path(f"in-{job}").exists, 60)
    return job


def control(*arguments):
    subprocess.run(arguments, check=True)


def chunks_done(store):
    paths = [store / name / "zarr.json" for name in items(store, "runs", "partial")]
    return sum(json.loads(p.read_text())["attributes"].get("progress", {}).get("done", 0) for p in paths)


def resumed_at(store):
    (name,) = items(store, "runs")
    return json.loads((store / name / "zarr.json").read_text())["attributes"]["facts"]["resumed_at"]


def test_an_adaptive_cluster_keeps_a_job_that_waits(slurm, tmp_path, tmp_path_factory):
    """Dask's own scaling gave such a job up after some 10 s."""
    watching, addresses = watch_addresses(tmp_path_factory.mktemp("watch"))
    file = cluster_file(minimum=0, maximum=1, cores=2, job_extra_directives=["--begin=now+15"])
    Path("long.toml").write_text(LONG_RUN)
    arguments = [
        "long.toml",
        "--store",
        "s.zarr",
        "--cluster",
        file,
        "--until",
        "sweep",
        "--set",
        "time.end=0.1",
    ]
    said = liftrom("run", *arguments, env=os.environ | watching).stderr
    (job,) = slurm.jobs()
    assert f"Waiting for the queue: job {job} (PENDING, BeginTime)" in said and items("s.zarr", "runs")
    slurm.wait_until_empty()
    assert re.search(r"Registered to: +tls://", Path(f"slurm-{job}.out").read_text())
    assert set(addresses.read_text().split()) - {"::1"} == {"127.0.0.1"}
    assert not list(tmp_path.glob(".liftrom-*"))


def test_a_study_loses_every_job_twice(slurm, long_run, tmp_path):
    study, undisturbed = long_run
    store, done = tmp_path / "s.zarr", 0
    with background("liftrom", "run", study, "--store", store, "--cluster", cluster_file(jobs=1)) as run:
        for count in (1, 2):
            wait_for(lambda count=count: len(slurm.jobs()) == count or run.poll() is not None)
            done = chunks_done(store)
            wait_for(lambda done=done: chunks_done(store) > done or run.poll() is not None)
            control("scancel", slurm.jobs()[-1])
        assert run.wait() == 0 and run.output().count("ended (CANCELLED)") == 2, run.output()
    assert len(slurm.jobs()) == 3 and resumed_at(store) > done > 0
    assert_same_errors(store, undisturbed)


def test_a_job_that_dies_before_its_worker_stops_the_run(slurm, tmp_path):
    broken = {"job_script_prologue": ["echo module not found >&2; exit 3"], "log_directory": "logs"}
    with (
        queue_pool(jobs=2, **broken) as (client, *_),
        pytest.raises(LiftromError, match=r"(?s)before its worker connected \(FAILED.*module not found"),
    ):
        check_workers(client, tmp_path)
    assert len(slurm.jobs()) == 2


def test_lost_jobs_are_not_blamed_on_memory_and_are_given_up_without_progress(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(job_supervisor, "_ROUNDS", 2)
    (run := tmp_path / "runs/long").mkdir(parents=True)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        queue_pool(jobs=1, nanny=False) as (client, _, start),
    ):
        check_workers(client, tmp_path)
        task = start(held_task())
        for count in (1, 2, 3):
            job = working(slurm, count)
            if count == 1:  # A time chunk is progress, though no task has ended.
                (run / "zarr.json").write_text(json.dumps({"attributes": {"progress": {"done": 9}}}))
            control("scancel", job)
        with pytest.raises(LiftromError, match=r"2 jobs in a row ended with no progress.*CANCELLED"):
            task.result(60)
    assert len(slurm.jobs()) == 3


def test_a_task_that_kills_its_workers_is_blamed(slurm):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        queue_pool(jobs=1) as (client, _, start),
        pytest.raises(LiftromError, match="task: workers died in it"),
    ):
        client.wait_for_workers(1, timeout=60)
        client.run(os.getpid, nanny=True)  # It answers once it has started.
        start(lambda: os.kill(os.getpid(), signal.SIGKILL)).result(60)


def test_a_job_that_the_queue_takes_back_or_that_falls_silent_costs_no_work(slurm, monkeypatch, capsys):
    """Pre-emption requeues a job. A dead node closes no connection, as a stopped process does not."""
    monkeypatch.setattr(job_supervisor, "_ASK_SECONDS", (0.5, 0.5))
    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "1s"}),
        queue_pool(jobs=1, nanny=False) as (client, _, start),
    ):
        task = start(held_task())
        first = working(slurm, 1)
        control("scontrol", "requeue", first)
        wait_for(lambda: Path(f"in-{first}").read_text() == "xx", 60)
        assert slurm.jobs() == [first] and "back in the queue" in capsys.readouterr().err
        monkeypatch.setattr(job_supervisor, "_RESTART_SECONDS", 0)
        (worker,) = map(psutil.Process, client.run(os.getpid).values())
        worker.suspend()
        second = working(slurm, 2)
        Path("go").touch()
        assert task.result(60) == second
    slurm.wait_until_empty()
    assert_all_end([worker])


def test_a_job_is_retired_before_its_wall_time_but_ends_its_task(slurm, capsys):
    """Slurm rounds the wall time up to a minute."""
    with queue_pool(jobs=1, walltime="0:01", nanny=False) as (client, _, start):
        task = start(held_task())
        first = working(slurm, 1)
        wait_for(lambda: not client.cluster.scheduler.running, 60)
        Path("go").touch()
        assert task.result(60) == first and Path(f"in-{first}").read_text() == "x"
        wait_for(lambda: len(slurm.jobs()) == 2, 60)
    assert f"Job {first} ended (retired before its wall time)" in capsys.readouterr().err


def test_an_adaptive_cluster_grows_and_gives_back_only_idle_jobs(slurm, monkeypatch):
    monkeypatch.setattr(job_supervisor, "_IDLE_SECONDS", 1)
    with queue_pool(maximum=3, nanny=False) as (_, _, start):
        held = start(held_task())
        first = working(slurm, 1)
        assert start(lambda: os.environ["SLURM_JOB_ID"]).result(60) != first
        wait_for(lambda: slurm.jobs("running,completing") == [first], 60)
        Path("go").touch()
        assert held.result(60) == first and len(slurm.jobs()) == 2


def test_a_refused_replacement_is_tried_again_but_not_for_ever(slurm, monkeypatch, capsys):
    monkeypatch.setattr(job_supervisor, "_ASK_SECONDS", (0.2, 0.2))
    monkeypatch.setattr(job_supervisor, "_REFUSED_SECONDS", 1)
    with queue_pool(jobs=1, nanny=False) as (_, _, start):
        task = start(held_task())
        job = working(slurm, 1)
        monkeypatch.setenv("SBATCH_PARTITION", "closed")
        control("scancel", job)
        with pytest.raises(LiftromError, match=r"could not be submitted.*partition"):
            task.result(60)
    assert capsys.readouterr().err.count("It is tried again") == 1


DRIVER = """
import pathlib, time
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
with dask_client(ClusterChoice(cluster=pathlib.Path("slurm.yaml"))) as client:
    def look():
        from distributed import get_worker
        return get_worker().memory_manager.memory_pause_fraction
    print("pause", client.submit(look).result(), client.dashboard_link, flush=True)
    time.sleep(600)
"""


def test_a_driver_keeps_its_dashboard_private_and_if_killed_leaves_only_keys(slurm, tmp_path):
    cluster_file(jobs=1)
    with background("python", "-c", DRIVER) as driver:
        pause, link, port = wait_for(
            lambda: re.search(r"pause (\w+) (http://127.0.0.1:(\d+)/status)", driver.output()), 60
        ).groups()
        assert pause == "False" and httpx.get(link, trust_env=False).is_success
        assert f"ssh -N -L {port}:127.0.0.1:{port} " in driver.output()
        assert {connection.laddr.ip for connection in driver.net_connections()} == {"127.0.0.1"}
    slurm.wait_until_empty()
    assert len(list(tmp_path.glob(".liftrom-*"))) == 1


def test_a_driver_in_a_batch_job_outlasts_its_wall_time(slurm, long_run, tmp_path):
    """The signal is the one that the script asks for, ahead of its wall time."""
    study, undisturbed = long_run
    store, script = tmp_path / "s.zarr", REPOSITORY / "deploy/study.sbatch"
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(
        ["sbatch", "--cpus-per-task=1", "--mem=2G", script, study, "--store", store, "--workers=0"],
        env=environment,
        check=True,
    )
    (job,) = slurm.jobs()
    wait_for(lambda: chunks_done(store) or not support.jobs(os.environ))
    control("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: not support.jobs(os.environ))
    assert slurm.jobs("completed") == [job], Path(f"liftrom-{job}.log").read_text()
    assert resumed_at(store) > 0
    assert_same_errors(store, undisturbed)


def test_jobs_run_from_a_folder_whose_name_the_shell_would_split(slurm, tmp_path, monkeypatch):
    (folder := tmp_path / "my runs; it's $HOME").mkdir()
    monkeypatch.chdir(folder)
    with queue_pool(jobs=1, nanny=False, log_directory="the logs") as (client, _, start):
        check_workers(client, folder)
        assert start(os.getcwd).result(60) == str(folder)
    (log,) = (folder / "the logs").glob("*.err")
    assert re.search(r"Registered to: +tls://", log.read_text())
