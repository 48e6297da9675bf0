"""The Dask cluster: local workers, a running scheduler, or a job queue."""

import json
import logging
import math
import os
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from liftrom.errors import InputError, LiftromError
from liftrom.flows.runtime.child import child_process
from liftrom.flows.runtime.environment import ANY_LOOPBACK_PORT, WORKER_ENVIRONMENT
from liftrom.flows.runtime.memory import memory_limit
from liftrom.flows.runtime.sizes import parse_size
from liftrom.flows.terminal import say

if TYPE_CHECKING:
    from distributed import Client

    from liftrom.flows.runtime.queues import Queue

_CONNECT_SECONDS, _FIRST_WORKER_SECONDS = 5, 120
_UNSTATED_MEMORY = 2 * 10**9
_NOISY = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio", "bokeh")


@dataclass(frozen=True)
class ClusterChoice:
    """Where the user wants the work done. With a scheduler, `memory_limit` overrides its workers' own."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    cluster: Path | None = None

    def __post_init__(self) -> None:
        if self.scheduler and self.cluster:
            raise InputError("Give --scheduler or --cluster, not both.")
        if (self.scheduler or self.cluster) and self.workers is not None:
            raise InputError("--workers is for local workers. Leave it out with --scheduler or --cluster.")
        if self.cluster and self.memory_limit is not None:
            raise InputError(f"--memory-limit: leave it out, and set memory in {self.cluster}.")
        if self.workers is not None and self.workers < 0:
            raise InputError(f"--workers: {self.workers} must be 0 or more.")
        if self.memory_limit is not None:
            parse_size(self.memory_limit, "--memory-limit")
        if self.scheduler:
            _scheduler_options(self.scheduler)
        if self.cluster:
            _queue(self.cluster)


def _queue(path: Path) -> "Queue":
    from liftrom.flows.runtime.queues import read_queue

    return read_queue(path)


def _scheduler_options(scheduler: str) -> dict[str, str]:
    if Path(scheduler).is_file():
        try:
            json.loads(Path(scheduler).read_bytes())["address"]
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"--scheduler: {scheduler} is not a file from `dask scheduler --scheduler-file`."
            ) from None
        return {"scheduler_file": scheduler}
    if not scheduler.rpartition(":")[2].isdecimal() or ":" not in scheduler:
        raise InputError(f"--scheduler: {scheduler} is neither a file nor an address like tcp://host:8786.")
    return {"address": scheduler}


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Silence Dask, which logs each lost connection with a traceback. What matters is raised anyway."""
    import distributed  # noqa: F401  Its import sets the levels.

    with ExitStack() as stack:
        for logger in map(logging.getLogger, _NOISY):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextmanager
def _connected(scheduler: str) -> Iterator["Client"]:
    from distributed import Client

    options = _scheduler_options(scheduler)
    with _quiet_dask():
        try:
            client = Client(**options, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise LiftromError(
                f"The Dask scheduler at {scheduler} cannot be reached: {error}. "
                "Start it, or leave out --scheduler to use local workers."
            ) from None
        with client:
            yield client


def _running_workers(scheduler: str) -> list[tuple[int, int]]:
    """The threads and the memory limit of each worker of a running scheduler."""
    with _connected(scheduler) as client:
        workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"].values()
        return [(worker["nthreads"], worker["memory_limit"]) for worker in workers]


def worker_count(choice: ClusterChoice) -> int:
    """The most tasks that can run at a time. Finding this starts no cluster."""
    if choice.cluster:
        return _queue(choice.cluster).workers
    if choice.scheduler:
        return max(1, sum(threads for threads, _ in _running_workers(choice.scheduler)))
    if choice.workers == 0:
        return 1
    from dask.system import CPU_COUNT

    allocated = os.environ.get("SLURM_CPUS_ON_NODE", "")  # Some sites do not bind a job to its cores.
    return choice.workers or min(int(CPU_COUNT), int(allocated) if allocated.isdecimal() else int(CPU_COUNT))


def worker_memory(choice: ClusterChoice) -> int:
    """The bytes that each running task may use. Finding this starts no cluster."""
    if choice.memory_limit is not None:
        return parse_size(choice.memory_limit, "--memory-limit")
    if choice.cluster:
        return _queue(choice.cluster).memory
    if choice.scheduler:
        limits = [limit // threads for threads, limit in _running_workers(choice.scheduler) if limit]
        return min(limits, default=_UNSTATED_MEMORY)
    return int(0.8 * memory_limit() / worker_count(choice))  # The rest is the driver's and the server's.


@contextmanager
def _tended(client: "Client", tend: Callable[[], None]) -> Iterator[None]:
    """Call `tend` often, and if it raises, end every wait. Dask would wait for ever for lost workers."""
    from liftrom.flows.runtime.workers import headway

    done = threading.Event()

    def watch() -> None:
        try:
            while not done.wait(0.25):
                tend()
        except Exception as error:
            headway(client).failure = str(error) or repr(error)
            client.close()

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextmanager
def _local_client(choice: ClusterChoice) -> Iterator["Client"]:
    """A client of local workers from `dask worker`. LocalCluster's own would run the user's script again."""
    with ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="liftrom-", ignore_cleanup_errors=True)
        )
        options = {
            "scheduler-file": (file := f"{folder}/scheduler.json"),  # So they boot while the scheduler does.
            "nworkers": worker_count(choice),
            "nthreads": 1,
            "memory-limit": worker_memory(choice),
            "host": "127.0.0.1",
            "dashboard-address": ANY_LOOPBACK_PORT,
            "local-directory": folder,
            "preload": "liftrom.flows.runtime.preload",
        }
        arguments = ["distributed.cli.dask_worker", "--no-dashboard"]
        arguments += [f"--{key}={value}" for key, value in options.items()]
        child = stack.enter_context(child_process(arguments, WORKER_ENVIRONMENT))
        from distributed import Client, LocalCluster

        from liftrom.flows.runtime.workers import LOST

        stack.enter_context(_quiet_dask())
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=ANY_LOOPBACK_PORT,
            scheduler_kwargs={"scheduler_file": file},
            silence_logs=False,
        )
        stack.enter_context(cluster)
        stack.callback(child.kill)  # First, or the scheduler would wait for their tasks to end.
        client = stack.enter_context(Client(cluster, set_as_default=False))
        deadline = time.monotonic() + _FIRST_WORKER_SECONDS
        while not client.nthreads():
            if child.ended() or time.monotonic() > deadline:
                raise LiftromError(f"No Dask worker started. Is --memory-limit too low? {child.last_words()}")
            time.sleep(0.05)

        def check_child() -> None:
            if child.ended():
                raise LiftromError(LOST)

        stack.enter_context(_tended(client, check_child))
        yield client


@contextmanager
def _queue_client(path: Path) -> Iterator["Client"]:
    from distributed import Client

    from liftrom.flows.runtime.job_supervisor import JobSupervisor
    from liftrom.flows.runtime.queues import queue_cluster
    from liftrom.flows.runtime.workers import headway

    queue = _queue(path)
    with (
        _quiet_dask(),
        queue_cluster(queue) as cluster,
        Client(cluster, set_as_default=False) as client,
        closing(JobSupervisor(queue, cluster, headway(client))) as supervisor,
    ):
        supervisor.start()
        if (page := cluster.scheduler.http_server).address == "127.0.0.1":
            tunnel = f"ssh -N -L {page.port}:127.0.0.1:{page.port} {socket.gethostname()}"
            say(f"To see the Dask dashboard from another machine: {tunnel}")
        with _tended(client, supervisor.tend):
            yield client


@contextmanager
def _borrowed_client(scheduler: str) -> Iterator["Client"]:
    """A client of a running scheduler, whose workers are kept from pausing while the run lasts."""
    from distributed import WorkerPlugin

    class NoPausing(WorkerPlugin):  # Nested, so that it is sent whole and needs no liftrom.
        def setup(self, worker: Any) -> None:
            self.before = worker.memory_manager.memory_pause_fraction
            worker.memory_manager.memory_pause_fraction = math.inf

        def teardown(self, worker: Any) -> None:
            if self.before != math.inf:  # Or it is another run's to restore.
                worker.memory_manager.memory_pause_fraction = self.before

    with _connected(scheduler) as client:
        client.register_plugin(NoPausing(), name=(name := f"liftrom-{client.id}"))
        try:
            yield client
        finally:
            if client.status == "running":
                with suppress(OSError, TimeoutError):
                    plugins = client.scheduler.unregister_worker_plugin
                    client.sync(plugins, name=name, callback_timeout=_CONNECT_SECONDS)


@contextmanager
def dask_client(choice: ClusterChoice) -> Iterator["Client"]:
    """A client of the chosen cluster. Afterwards, what was started here is stopped, and nothing else."""
    if choice.scheduler:
        opened = _borrowed_client(choice.scheduler)
    else:
        opened = _queue_client(choice.cluster) if choice.cluster else _local_client(choice)
    import dask

    # Choosing the sites of a large model sends some tens of MB, which the user can do nothing about.
    with opened as client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        yield client
