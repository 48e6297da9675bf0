"""The Dask cluster: local workers, a running scheduler, or a job queue."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from liftrom.errors import InputError, LiftromError
from liftrom.flows.child import child_process

if TYPE_CHECKING:
    from distributed import Client

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_CONNECT_SECONDS, _FIRST_WORKER_SECONDS = 5, 30
_WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Dask's default hands each freed block back to the system, and then page faults cost more than the sums.
    "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "2",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


@dataclass(frozen=True)
class ClusterChoice:
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    cluster: Path | None = None

    def __post_init__(self) -> None:
        if self.scheduler and self.cluster:
            raise InputError("Give --scheduler or --cluster, not both.")
        if (self.scheduler or self.cluster) and self.workers is not None:
            raise InputError("--workers is for local workers. The scheduler or the cluster file sets their number.")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers: {self.workers} must be 1 or more.")


def _connect(scheduler: str) -> "Client":
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(f"--scheduler: {scheduler} is neither an address, such as tcp://host:8786, nor a file.")
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        return Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise LiftromError(f"The Dask scheduler at {scheduler} cannot be reached: {error}") from None


def _running_workers(scheduler: str) -> list[tuple[int, int]]:
    """Each one's threads and memory limit."""
    with _connect(scheduler) as client:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        return [(worker["nthreads"], worker["memory_limit"]) for worker in workers]


def worker_count(choice: ClusterChoice) -> int:
    """Tasks at a time, at most. No cluster is started."""
    if choice.cluster:
        from liftrom.flows.queues import read_queue

        return read_queue(choice.cluster).workers
    if choice.scheduler:
        return max(2, sum(threads for threads, _ in _running_workers(choice.scheduler)))
    from dask.system import CPU_COUNT

    return choice.workers or int(CPU_COUNT)


def worker_memory(choice: ClusterChoice) -> int:
    """Bytes for each task at a time. No cluster is started."""
    from dask.utils import parse_bytes

    if choice.memory_limit is not None:
        try:
            if (limit := int(parse_bytes(choice.memory_limit))) > 0:
                return limit
        except (ValueError, OverflowError):
            pass
        raise InputError(f"--memory-limit: {choice.memory_limit!r} is not a size, such as 2GB.")
    if choice.cluster:
        from liftrom.flows.queues import read_queue

        return read_queue(choice.cluster).memory
    if choice.scheduler:
        limits = [limit // threads for threads, limit in _running_workers(choice.scheduler) if limit]
        return min(limits, default=2 * 10**9)
    from distributed.system import MEMORY_LIMIT

    return int(0.8 * MEMORY_LIMIT / worker_count(choice))


@contextmanager
def _local_client(choice: ClusterChoice) -> Iterator["Client"]:
    """Workers come from `dask worker`. LocalCluster's own would run a user's script again in each of them."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=_ANY_LOOPBACK_PORT, silence_logs=logging.CRITICAL)
        )
        options = {
            "nworkers": worker_count(choice),
            "nthreads": 1,
            "memory-limit": worker_memory(choice),
            "host": "127.0.0.1",
            "dashboard-address": _ANY_LOOPBACK_PORT,
            "local-directory": stack.enter_context(tempfile.TemporaryDirectory(prefix="liftrom-", ignore_cleanup_errors=True)),
            "preload": "liftrom.tasks.plan",
        }
        arguments = [cluster.scheduler_address, "--no-dashboard", *(f"--{key}={value}" for key, value in options.items())]
        child = stack.enter_context(child_process(["distributed.cli.dask_worker", *arguments], _WORKER_ENVIRONMENT))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        deadline = time.monotonic() + 4 * _FIRST_WORKER_SECONDS
        while not client.nthreads():
            child.check_alive("The Dask workers")
            if time.monotonic() > deadline:
                raise LiftromError("No Dask worker started. Is --memory-limit too low for Python itself?")
            time.sleep(0.1)
        yield client


@contextmanager
def dask_client(choice: ClusterChoice) -> Iterator["Client"]:
    from distributed import Client

    with ExitStack() as stack:
        # Dask logs each lost connection with a traceback. What matters comes back as an error.
        for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio", "bokeh")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if choice.scheduler:
            yield stack.enter_context(_connect(choice.scheduler))
        elif choice.cluster:
            from liftrom.flows.queues import queue_cluster, read_queue

            cluster = stack.enter_context(queue_cluster(read_queue(choice.cluster)))
            yield stack.enter_context(Client(cluster, set_as_default=False))
        else:
            yield stack.enter_context(_local_client(choice))
