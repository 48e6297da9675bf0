"""Cluster files: Dask workers as jobs of a queue, through dask-jobqueue."""

import difflib
import inspect
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask_jobqueue
import yaml
from dask.utils import parse_bytes
from dask_jobqueue.core import Job, JobQueueCluster

from liftrom.errors import InputError, LiftromError
from liftrom.readers.text import read_text

KINDS = {kind: getattr(dask_jobqueue, f"{kind.upper()}Cluster") for kind in ("slurm", "pbs", "lsf", "sge")}


@dataclass(frozen=True)
class Queue:
    path: Path
    kind: str
    minimum: int
    maximum: int
    """Jobs. The cluster is adaptive if these two differ."""
    options: dict[str, Any]

    @property
    def workers(self) -> int:
        return int(self.maximum * self.options["cores"])

    @property
    def memory(self) -> int:
        """For each task at a time."""
        return int(parse_bytes(self.options["memory"]) // self.options["cores"])


def read_queue(path: Path) -> Queue:
    try:
        options = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {' '.join(str(error).split())}") from None
    if not isinstance(options, dict) or (kind := str(options.pop("kind", "")).lower()) not in KINDS:
        raise InputError(f"{path}: kind: give one of {', '.join(KINDS)}.")
    known = [name for owner in (Job, JobQueueCluster, KINDS[kind].job_cls) for name in inspect.signature(owner.__init__).parameters]
    known += ["jobs", "minimum", "maximum"]
    for key in options.keys() - set(known):
        close = difflib.get_close_matches(str(key), known, 1)
        raise InputError(f"{path}: {key}: unknown key." + (f" Did you mean {close[0]}?" if close else ""))
    if "jobs" in options and options.keys() & {"minimum", "maximum"}:
        raise InputError(f"{path}: jobs: give it for a fixed cluster, or minimum and maximum, not both.")
    jobs = options.pop("jobs", None)
    minimum, maximum = options.pop("minimum", jobs or 0), options.pop("maximum", jobs)
    for key, value, least in (("cores", options.get("cores"), 1), ("minimum", minimum, 0), ("jobs or maximum", maximum, 1)):
        if not isinstance(value, int) or value < least or (key.startswith("jobs") and value < minimum):
            raise InputError(f"{path}: {key}: give a whole number from {least} up, and no minimum above the maximum.")
    try:
        parse_bytes(options["memory"] + "")
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{path}: memory: give that of one job, such as 16GB.") from None
    return Queue(path, kind, minimum, maximum, {"processes": options["cores"], "security": True} | options)


@contextmanager
def queue_cluster(queue: Queue) -> Iterator[JobQueueCluster]:
    async def submitted() -> None:
        await cluster

    kind, options = KINDS[queue.kind], dict(queue.options)
    if not shutil.which(command := str(options.get("submit_command") or kind.job_cls.submit_command).split()[0]):
        raise LiftromError(f"{queue.path}: {command} is not on the PATH. Run this where jobs can be submitted.")
    with ExitStack() as stack:
        if "shared_temp_directory" not in options:  # For the TLS keys, which the jobs must be able to read.
            options["shared_temp_directory"] = stack.enter_context(tempfile.TemporaryDirectory(prefix=".liftrom-", dir=Path.cwd()))
        try:
            cluster = stack.enter_context(kind(**options))
            cluster.scale(jobs=max(queue.minimum, 1))
            cluster.sync(submitted)
        except (RuntimeError, ValueError, TypeError, OSError) as error:
            raise LiftromError(f"{queue.path}: the jobs could not be submitted: {' '.join(str(error).split())}") from None
        if queue.minimum < queue.maximum:
            cluster.adapt(minimum_jobs=queue.minimum, maximum_jobs=queue.maximum, wait_count=30)
        yield cluster
