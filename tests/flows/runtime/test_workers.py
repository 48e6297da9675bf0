import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest

from liftrom.errors import InputError, LiftromError
from liftrom.flows.runtime import workers
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
from liftrom.flows.runtime.workers import Pool, check_workers
from support.command import wait_for
from support.tasks import run_task


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        dask_client(ClusterChoice(2)) as client,
    ):
        client.wait_for_workers(2)
        yield client


def test_maps_from_many_threads_keep_their_order(client):
    pool = Pool(client)
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(lambda n: list(pool.map(abs, range(-n, 0), "abs")), range(10, 14))
    assert list(found) == [list(range(n, 0, -1)) for n in range(10, 14)]


def test_a_map_draws_twice_as_many_items_as_there_are_workers(client):
    def drawn(pool):
        next(pool.map(abs, items := iter(range(100)), "abs"))
        return next(items)

    wait_for(lambda: drawn(Pool(client)) == 4, 20)
    assert drawn(Pool(client, workers=5)) == 10


def test_a_task_is_named_by_its_label_and_its_arguments_stay_data(client):
    def key(argument):
        from distributed import get_worker

        return get_worker().get_current_task(), argument

    name, argument = run_task(Pool(client), key, (abs, -1), label="mu=0.3")
    assert name.startswith("mu=0.3") and argument == (abs, -1)


def test_workers_have_one_blas_thread_and_no_prefect(client):
    def look():
        import sys

        from threadpoolctl import threadpool_info

        return {library["num_threads"] for library in threadpool_info()}, "prefect" in sys.modules

    assert run_task(Pool(client), look, label="look") == ({1}, False)


@pytest.mark.parametrize("kind", [InputError, TimeoutError, ZeroDivisionError])
def test_an_error_comes_back_as_itself(kind, client, capfd):
    def fail():
        raise kind("the cause")

    with pytest.raises(kind, match="the cause"):
        run_task(Pool(client), fail, label="fail")
    assert not capfd.readouterr().err


def test_cancel_ends_present_and_later_waits(client, tmp_path):
    def linger(marker):
        marker.touch()
        while marker.exists():
            time.sleep(0.02)

    pool, marker = Pool(client), tmp_path / "running"
    threading.Thread(target=lambda: (wait_for(marker.exists), pool.cancel())).start()
    for _ in range(2):
        with pytest.raises(LiftromError, match="cancelled"):
            run_task(pool, linger, marker, label="linger")
    marker.unlink()


def test_the_check_passes_and_leaves_nothing(client, tmp_path):
    check_workers(client, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_check_names_another_version(client, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "__version__", "99.0")
    with pytest.raises(LiftromError, match=r"Install liftrom 99\.0"):
        check_workers(client, tmp_path)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs between processes")
def test_the_check_sees_another_folder_under_the_same_path(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(LiftromError, match="file system that they share"):
        check_workers(client, Path("/proc/self/cwd"))


def test_a_killed_worker_is_retried_but_not_for_ever(client, tmp_path):
    def die(marker):
        if not (marker and marker.exists()):
            marker and marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return "survived"

    assert run_task(Pool(client), die, tmp_path / "died", label="once") == "survived"
    with pytest.raises(LiftromError, match="always: workers died"):
        run_task(Pool(client), die, None, label="always")
