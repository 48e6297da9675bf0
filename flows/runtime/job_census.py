"""The scheduler's view of a queue's jobs. All of this runs in the scheduler's thread."""

import sys
from collections import Counter
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from distributed.core import Status
from distributed.scheduler import WorkerState


@dataclass(frozen=True)
class Census:
    """What the scheduler knows of the jobs at one moment."""

    present: set[str]
    """The names of the jobs that have a worker."""
    joined: set[str]
    """The names of the jobs that have gained a worker since the last census, however briefly."""
    busy: set[str]
    """The names of the jobs with a task, or with a result that the driver has yet to fetch."""
    tasks: int
    """The number of tasks that are not finished."""
    fatal: str | None
    """The key of a task that has killed too many workers."""


class JobCensus(SchedulerPlugin):
    """A plugin that counts the jobs' workers, and the deaths that are a task's own fault.

    Dask blames a task for every worker that is lost under it, and so for wall times and dead nodes.
    Here a death counts only if the job outlives it, and starts the worker again.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._allowed, scheduler.allowed_failures = scheduler.allowed_failures, sys.maxsize
        self._names: dict[str, str] = {}
        self._last_tasks: dict[str, set[str]] = {}
        self._joined, self._deaths = set[str](), Counter[str]()
        scheduler.add_plugin(self)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        name = self._names[worker] = str(scheduler.workers[worker].name)
        self._joined.add(_job(name))
        self._deaths.update(self._last_tasks.pop(name, ()))

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == "all" and msg.get("action") == "remove-worker" and msg["worker"] in self._names:
            self._last_tasks[self._names.pop(msg["worker"])] = msg["processing-tasks"]

    def _workers(self, job: str) -> list[WorkerState]:
        return [worker for worker in self._scheduler.workers.values() if _job(worker.name) == job]

    async def census(self) -> Census:
        scheduler, workers = self._scheduler, self._scheduler.workers.values()
        joined, self._joined = self._joined, set()
        return Census(
            {_job(worker.name) for worker in workers},
            joined,
            {_job(worker.name) for worker in workers if _busy(worker)},
            len(scheduler.queued) + len(scheduler.unrunnable) + sum(len(w.processing) for w in workers),
            next((key for key, count in self._deaths.items() if count > self._allowed), None),
        )

    async def drain(self, job: str) -> bool:
        """Give the job no new task, and say whether it is done with those that it has.

        Dask's own retirement starts a running task elsewhere at once, and both would write one item.
        """
        for worker in (workers := self._workers(job)):
            self._scheduler.handle_worker_status_change(Status.closing_gracefully.name, worker, "drain")
        return not any(map(_busy, workers))

    async def drain_if_idle(self, job: str) -> bool:
        return not any(map(_busy, self._workers(job))) and await self.drain(job)

    async def forget(self, job: str) -> None:
        """Remove the workers of a job that has ended, since those on a dead node never say goodbye."""
        for worker in self._workers(job):
            await self._scheduler.remove_worker(worker.address, stimulus_id="job-ended", expected=True)
        self._joined.discard(job)
        self._last_tasks = {name: keys for name, keys in self._last_tasks.items() if _job(name) != job}


def _busy(worker: WorkerState) -> bool:
    return bool(worker.processing or worker.has_what)


def _job(worker_name: object) -> str:
    """The job of a worker. A job's name has no hyphen, and Dask numbers its workers after one."""
    return str(worker_name).partition("-")[0]
