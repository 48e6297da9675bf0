"""Cluster files: Dask workers as jobs of a queue, through dask-jobqueue."""

import inspect
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask_jobqueue
import yaml
from dask_jobqueue.core import Job, JobQueueCluster
from distributed import Security
from distributed.utils import format_dashboard_link

from liftrom.errors import InputError, LiftromError, did_you_mean
from liftrom.flows.runtime.environment import ANY_LOOPBACK_PORT, WORKER_ENVIRONMENT
from liftrom.flows.runtime.job_scripts import with_quoted_paths
from liftrom.flows.runtime.sizes import parse_size
from liftrom.readers.text import read_text

# Importing dask-jobqueue makes Ctrl-C call sys.exit(), so an interrupted run would end like a finished one.
if getattr(signal.getsignal(signal.SIGINT), "__module__", "").startswith("dask_jobqueue"):
    signal.signal(signal.SIGINT, signal.default_int_handler)

KINDS = {kind: getattr(dask_jobqueue, f"{kind.upper()}Cluster") for kind in ("slurm", "pbs", "lsf", "sge")}
_OUTLIVE_WORKERS = "trap : TERM"
"""Without this the script would end first, and a queue might lose track of a worker that still writes."""
_TIME_DIRECTIVE = re.compile(r"(^|\s)(-t|-W|--time)(?![a-z-])|walltime|h_rt")


@dataclass(frozen=True)
class Queue:
    """A cluster file, checked."""

    path: Path
    kind: str
    minimum: int
    maximum: int
    """The least and the most jobs. The cluster is adaptive if these two differ."""
    memory: int
    """The bytes for each task at a time."""
    options: dict[str, Any]

    @property
    def cores(self) -> int:
        return int(self.options["cores"])

    @property
    def workers(self) -> int:
        return self.maximum * self.cores

    def setting(self, key: str) -> Any:
        """A setting from the file, or else from Dask's configuration, as dask-jobqueue finds it."""
        if self.options.get(key) is not None:
            return self.options[key]
        return dask.config.get(f"jobqueue.{self.options.get('config_name') or self.kind}.{key}", None)

    @property
    def walltime(self) -> float | None:
        """The seconds that a job may last, or None if there is no limit or the user's directive sets it."""
        directives = [
            *(self.setting("job_extra_directives") or ()),
            *(self.setting("job_directives_skip") or ()),
        ]
        found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(self.setting("walltime")).strip())
        if not found or any(_TIME_DIRECTIVE.search(str(line)) for line in directives):
            return None
        parts = [int(part) for part in found[2].split(":")]
        if found[1] or len(parts) == 3:
            first = 3600
        else:  # The seconds in the first of one number, and of two.
            first = {"slurm": (60, 60), "lsf": (60, 3600)}.get(self.kind, (1, 60))[len(parts) - 1]
        return 86400 * int(found[1] or 0) + sum(part * first / 60**i for i, part in enumerate(parts)) or None

    @property
    def on_another_cluster(self) -> bool:
        """Whether the jobs go to a cluster or a server that the queue's plain listing does not show."""
        directives = " ".join(map(str, self.setting("job_extra_directives") or ()))
        if self.kind == "slurm":
            named = os.environ.get("SBATCH_CLUSTERS") and not os.environ.get("SLURM_CLUSTERS")
            return bool(named or re.search(r"(^|\s)(-M|--cluster)", directives))
        return self.kind == "pbs" and bool(
            re.search(r"-q\s*\S*@", f"{directives} -q {self.setting('queue')}")
        )

    def refusal(self, error: Exception) -> LiftromError:
        return LiftromError(f"{self.path}: the jobs could not be submitted: {_one_line(error)}")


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
    for key in ("job_script_prologue", "job_extra_directives", "job_directives_skip", "worker_extra_args"):
        if not isinstance(options.get(key) or [], list):
            raise InputError(f"{path}: {key}: give a list, in square brackets.")
    if not isinstance(options.get("scheduler_options") or {}, dict):
        raise InputError(f"{path}: scheduler_options: give keys and values, in braces.")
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
    """TLS keys in a private folder that the jobs can read. dask-jobqueue's own would outlast the run."""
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


def cluster_options(queue: Queue) -> dict[str, Any]:
    """The options for dask-jobqueue. Ours come first, so that the user's override them.

    Dask's pages ask for no password, so they listen on loopback.
    """

    def listed(key: str, former_key: str) -> list[str]:
        return list(queue.setting(key) or queue.setting(former_key) or ())

    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    directives = listed("job_extra_directives", "job_extra")
    # SGE ignores a script's first line, and by default runs it with csh.
    if queue.kind == "sge" and not any(re.search(r"(^|\s)-S\s", str(line)) for line in directives):
        directives.insert(0, "-S /bin/bash")
    return queue.options | {
        "python": queue.setting("python") or sys.executable,
        "job_extra_directives": directives,
        "scheduler_options": {"dashboard_address": ANY_LOOPBACK_PORT}
        | (queue.setting("scheduler_options") or {}),
        "worker_extra_args": [
            "--dashboard-address",
            ANY_LOOPBACK_PORT,
            *listed("worker_extra_args", "extra"),
        ],
        "job_script_prologue": [*exports, *listed("job_script_prologue", "env_extra"), _OUTLIVE_WORKERS],
    }


def _dashboard_link(cluster: JobQueueCluster) -> str:
    """The link to where the dashboard listens. Dask's own link always names the scheduler's host."""
    server = cluster.scheduler.http_server
    host = cluster.scheduler.ip if server.address in ("0.0.0.0", "::") else server.address
    return str(format_dashboard_link(host, server.port))


@contextmanager
def queue_cluster(queue: Queue) -> Iterator[JobQueueCluster]:
    """A scheduler, and the recipe for a job. It has no jobs: those are a JobSupervisor's."""
    kind, options = KINDS[queue.kind], cluster_options(queue)
    if not shutil.which(command := kind.job_cls.submit_command):
        raise LiftromError(
            f"{queue.path}: {command} is not on the PATH. Run this where jobs can be submitted."
        )
    kind = type(
        kind.__name__,
        (kind,),
        {"dashboard_link": property(_dashboard_link), "job_cls": with_quoted_paths(kind.job_cls)},
    )
    with ExitStack() as stack:
        try:
            if options["security"]:
                shared = os.path.expandvars(options.get("shared_temp_directory") or ".")
                options["security"] = stack.enter_context(_temporary_keys(Path(shared).expanduser()))
            cluster = stack.enter_context(kind(**options))
        except (RuntimeError, ValueError, TypeError, OSError) as error:
            raise queue.refusal(error) from None
        yield cluster
