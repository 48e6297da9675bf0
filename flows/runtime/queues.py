"""Cluster files: Dask workers as jobs of a queue, through dask-jobqueue."""

import inspect
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask_jobqueue
import yaml
from dask_jobqueue.core import Job, JobQueueCluster
from distributed import Security
from distributed.deploy.spec import ProcessInterface

from liftrom.errors import InputError, LiftromError, did_you_mean
from liftrom.flows.runtime.sizes import parse_size
from liftrom.readers.text import read_text

KINDS = {kind: getattr(dask_jobqueue, f"{kind.upper()}Cluster") for kind in ("slurm", "pbs", "lsf", "sge")}
_RESTART_SECONDS = 30
"""Within a job that still runs, a killed worker is back by then."""


@dataclass(frozen=True)
class Queue:
    path: Path
    kind: str
    minimum: int
    maximum: int
    """Jobs. The cluster is adaptive if these two differ."""
    memory: int
    """For each task at a time."""
    options: dict[str, Any]

    @property
    def workers(self) -> int:
        return int(self.maximum * self.options["cores"])


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def _check_keys(path: Path, options: dict[str, Any], kind: str) -> None:
    owners = (Job, JobQueueCluster, KINDS[kind].job_cls)
    known = {name for owner in owners for name in inspect.signature(owner.__init__).parameters}
    known |= {"jobs", "minimum", "maximum"}
    known -= {"self", "n_workers", "asynchronous", "loop", "job_cls"}
    for key in options:
        if key not in known:
            raise InputError(f"{path}: {key}: unknown key. {did_you_mean(str(key), known)}".strip())
    if not isinstance(options.get("security", True), bool):
        raise InputError(f"{path}: security: give true, for TLS with temporary keys, or false.")
    if not isinstance(options.get("walltime", ""), str):  # YAML reads 4:00:00 as the number 14400.
        raise InputError(f'{path}: walltime: put it in quotes, as in "04:00:00".')


def _count(value: object, least: int, place: str) -> int:
    if type(value) is not int or value < least:
        raise InputError(f"{place}: give a whole number from {least} up.")
    return value


def read_queue(path: Path) -> Queue:
    try:
        options = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {_one_line(error)}") from None
    if not isinstance(options, dict) or (kind := str(options.pop("kind", "")).lower()) not in KINDS:
        raise InputError(f"{path}: kind: give one of {', '.join(KINDS)}.")
    _check_keys(path, options, kind)
    if ("jobs" in options) == bool(options.keys() & {"minimum", "maximum"}):
        raise InputError(f"{path}: give either jobs, for a fixed cluster, or minimum and maximum.")
    if "jobs" in options:
        minimum = maximum = _count(options.pop("jobs"), 1, f"{path}: jobs")
    else:
        minimum = _count(options.pop("minimum", 0), 0, f"{path}: minimum")
        maximum = _count(options.pop("maximum", None), max(minimum, 1), f"{path}: maximum")
    cores = _count(options.get("cores"), 1, f"{path}: cores")
    memory = parse_size(options.get("memory", ""), f"{path}: memory") // cores
    options = {"processes": cores, "security": True} | options
    # dask-jobqueue takes False for a Security object.
    return Queue(path, kind, minimum, maximum, memory, options | {"security": options["security"] or None})


@contextmanager
def _temporary_keys(shared: Path) -> Iterator[Security]:
    """In a private folder that the jobs can read. dask-jobqueue's own would stay until they are garbage."""
    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".liftrom-", dir=shared.absolute()) as folder:
        (certificate := Path(folder, "certificate.pem")).write_text(made.tls_ca_file)
        (key := Path(folder, "key.pem")).write_text(made.tls_worker_key)
        files = {
            f"tls_{role}_{part}": str(file)
            for role in ("scheduler", "worker", "client")
            for part, file in (("cert", certificate), ("key", key))
        }
        yield Security(require_encryption=True, tls_ca_file=str(certificate), **files)


def _closing(job: Any) -> type:
    """A job that says when it is closed. Without that, closing fails after a submission has."""

    async def close(self: Job) -> None:
        await job.close(self)
        await ProcessInterface.close(self)

    return type(job.__name__, (job,), {"close": close})


@contextmanager
def queue_cluster(queue: Queue) -> Iterator[JobQueueCluster]:
    """Its jobs are cancelled afterwards. Even an adaptive one submits a job at once, to learn if it can."""

    async def submitted() -> None:
        await cluster
        for job in list(cluster.workers.values()):
            await job  # Only this raises its error.

    kind, options = KINDS[queue.kind], dict(queue.options)
    if not shutil.which(
        command := str(options.get("submit_command") or kind.job_cls.submit_command).split()[0]
    ):
        raise LiftromError(
            f"{queue.path}: {command} is not on the PATH. Run this where jobs can be submitted."
        )
    with ExitStack() as stack:
        try:
            if options["security"]:
                shared = os.path.expandvars(options.get("shared_temp_directory") or ".")
                options["security"] = stack.enter_context(_temporary_keys(Path(shared).expanduser()))
            cluster = stack.enter_context(kind(job_cls=_closing(kind.job_cls), **options))
            cluster.scale(jobs=max(queue.minimum, 1))
            cluster.sync(submitted)
        except (RuntimeError, ValueError, TypeError, OSError) as error:
            raise LiftromError(f"{queue.path}: the jobs could not be submitted: {_one_line(error)}") from None
        if queue.minimum < queue.maximum:
            # The scheduler sees only a window of the work, so each waiting task must count for a worker.
            cluster.adapt(
                minimum_jobs=queue.minimum, maximum_jobs=queue.maximum, wait_count=30, target_duration="250ms"
            )
        yield cluster


class JobWatch:
    """Tells jobs that ran and ended, as at their wall time, from jobs that still wait in the queue."""

    def __init__(self, cluster: JobQueueCluster) -> None:
        self._cluster = cluster
        self._seen = set[str]()
        self._last_hope = time.monotonic()

    def all_ended(self) -> bool:
        """To be asked often."""
        planned, present = self._cluster.sync(self._workers)
        self._seen = (self._seen | present) & planned
        if present or not planned or planned - self._seen:
            self._last_hope = time.monotonic()
        return time.monotonic() - self._last_hope > _RESTART_SECONDS

    async def _workers(self) -> tuple[set[str], set[str]]:  # In the cluster's own thread, which changes them.
        return self._cluster.plan, self._cluster.observed
