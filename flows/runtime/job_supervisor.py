"""Keeping a queue's jobs for the length of a run: whole jobs are submitted, retired and replaced.

Dask's adaptive scaling counts workers, and cancels jobs that wait or work. It is not used.
"""

import itertools
import math
import time
from dataclasses import dataclass, field
from pathlib import Path

from dask_jobqueue.core import Job, JobQueueCluster

from liftrom.errors import LiftromError
from liftrom.flows.runtime.job_census import Census, JobCensus
from liftrom.flows.runtime.listings import State, ask_queue, end_of_log, log_files
from liftrom.flows.runtime.queues import Queue
from liftrom.flows.runtime.workers import Headway, killed_workers
from liftrom.flows.terminal import say

_ROUNDS = 3
"""The run gives up after so many jobs in a row that end with nothing gained."""
_ASK_SECONDS = (1, 30)
"""The least and the most time between questions to the queue, which grows while nothing changes."""
_IDLE_SECONDS = 120
"""An adaptive cluster gives a job back once it has idled so long."""
_RESTART_SECONDS = 120
"""Within a job that still runs, a killed worker is back by then."""
_LISTED_SECONDS = 20
"""A queue lists a new job within this time, unless the job has ended already."""
_CONNECTED_SECONDS = 300
"""A job that has begun its log has a worker within this time. It counts only where no listing tells more."""
_REFUSED_SECONDS = _REMINDER_SECONDS = 600
_RETIRING_SECONDS = 300
_UNLISTED = State("waiting", "not listed")
_NO_FAULT_OF_THE_JOB = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL")


@dataclass
class _Kept:
    job: Job
    round: int
    """How many jobs went before it with nothing gained, or -1 once something is gained in its own time."""
    state: State | None = None
    """The state is None until the queue lists the job."""
    started: float | None = None
    present: float | None = None
    """When it last had a worker."""
    busy: float = field(default_factory=time.monotonic)
    draining: bool = False
    submitted: float = field(default_factory=time.monotonic)
    logged: float | None = None
    """When its log was first seen, which is looked for only while nothing else tells of the job."""

    @property
    def log_folder(self) -> Path:
        return Path(self.job.log_directory or ".")


class JobSupervisor:
    """The keeper of as many jobs as the run's tasks need, which also tells the user what becomes of them."""

    def __init__(self, queue: Queue, cluster: JobQueueCluster, headway: Headway) -> None:
        async def census() -> JobCensus:
            return JobCensus(cluster.scheduler)

        self._queue, self._cluster, self._headway = queue, cluster, headway
        self._census: JobCensus = cluster.sync(census)
        self._jobs: dict[str, _Kept] = {}
        self._names = (f"job{number}" for number in itertools.count())
        self._least = max(queue.minimum, 1)  # While the run lasts, it will need a worker again.
        self._round, self._gained, self._present = 0, headway.measure(), set[str]()
        self._proven = False  # That a job of this file can start a worker.
        self._last_end, self._told = "", set[str]()
        self._pause = self._ask_at = self._remind_at = self._retry_at = 0.0
        self._refused_since: float | None = None

    def start(self) -> None:
        for _ in range(self._least):
            self._submit()

    def close(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)

    def tend(self) -> None:
        """Look after the jobs once. It must be called often, and raises if the run cannot go on."""
        asking = time.monotonic() >= self._ask_at
        states = ask_queue(self._queue.kind) if asking else None
        census: Census = self._cluster.sync(
            self._census.census
        )  # Second, so it has every ended job's workers.
        if census.fatal:
            raise killed_workers(census.fatal.rpartition("-")[0])
        if asking:
            self._ask_at, self._pause = (
                time.monotonic() + self._pause,
                min(1.3 * self._pause, _ASK_SECONDS[1]),
            )
        self._note_workers(census)
        if asking:
            self._note_states(states)
        for name in list(self._jobs):
            self._retire_if_due(name)
        wanted = min(max(self._least, math.ceil(census.tasks / self._queue.cores)), self._queue.maximum)
        self._give_back_one(wanted)
        self._top_up(wanted)

    def _ask_soon(self) -> None:
        self._pause, self._ask_at = _ASK_SECONDS[0], 0.0

    def _submit(self) -> None:
        async def submit() -> None:
            scheduler = self._cluster.scheduler
            address = scheduler.contact_address or scheduler.address
            assert self._cluster.job_cls
            job = self._cluster.job_cls(address, name=name, **self._cluster.new_spec["options"])
            self._jobs[name] = _Kept(job, self._round)  # First, so that Ctrl-C leaves no job behind.
            await job

        name = next(self._names)
        try:
            self._cluster.sync(submit)
        except (RuntimeError, ValueError, OSError) as error:
            self._jobs.pop(name, None)
            raise self._queue.refusal(error) from None
        self._ask_soon()

    def _cancel(self, name: str) -> None:
        async def cancel() -> None:
            async with job.lock:  # Held while it is being submitted.
                await job.close()

        job = self._jobs[name].job
        self._cluster.sync(cancel)
        del self._jobs[name]
        self._present.discard(name)

    def _note_workers(self, census: Census) -> None:
        now = time.monotonic()
        if (self._present | census.joined) - census.present:
            self._ask_soon()
        self._present = census.present & self._jobs.keys()
        for name in self._present | (census.joined & self._jobs.keys()):
            kept = self._jobs[name]
            if name in census.busy or name in census.joined:
                kept.busy = now
            kept.started, kept.present = kept.started or now, now
            self._proven, self._told = True, set()

    def _note_states(self, states: dict[str, State] | None) -> None:
        now = time.monotonic()
        for name, kept in list(self._jobs.items()):
            gone = kept.state and State("ended", "no longer in the queue")
            state = None if states is None else states.get(kept.job.job_id, gone)
            if not (state or kept.present):
                state = self._unlisted_end(kept, answered=states is not None)
            # A listing may lag behind a worker that has just joined.
            ran = (kept.state and kept.state.phase == "running") or (
                kept.present and name not in self._present
            )
            kept.state = state or kept.state
            if state and state.phase == "ended":
                self._ended(name, state.words)
            elif state and state.phase == "waiting" and ran:
                self._requeued(name)
            elif kept.present and name not in self._present and now - kept.present > _RESTART_SECONDS:
                self._ended(name, "its workers are gone")
            elif state and state.phase == "running":
                kept.started = kept.started or now
        if self._round >= _ROUNDS and self._jobs:
            self._note_gains()
        self._tell_of_waiting()

    def _unlisted_end(self, kept: _Kept, answered: bool) -> State | None:
        """How a job has ended that the queue does not list and that never had a worker, if it has ended."""
        now = time.monotonic()
        if answered and not self._queue.on_another_cluster:
            return (
                State("ended", "never listed by the queue")
                if now - kept.submitted > _LISTED_SECONDS
                else None
            )
        if kept.logged is None and log_files(kept.job.job_id, kept.log_folder):
            kept.logged = now
        late = kept.logged is not None and now - kept.logged > _CONNECTED_SECONDS
        return State("ended", "it began, but has fallen silent") if late else None

    def _tell_of_waiting(self) -> None:
        """Say why the run waits, at each new reason and now and then."""
        if self._present or not self._jobs:
            return
        states = {kept.job.job_id: kept.state or _UNLISTED for kept in self._jobs.values()}
        reasons = {state.words for state in states.values() if state.phase == "waiting"}
        if reasons - self._told or time.monotonic() >= self._remind_at:
            self._told, self._remind_at = self._told | reasons, time.monotonic() + _REMINDER_SECONDS
            jobs = ", ".join([f"{number} ({state.words})" for number, state in states.items()][:4])
            say(f"Waiting for the queue: job {jobs}{' and others' if len(states) > 4 else ''}.")

    def _note_gains(self) -> None:
        if (gained := self._headway.measure()) != self._gained:
            self._round, self._gained = 0, gained
            for kept in self._jobs.values():
                kept.round = -1

    def _requeued(self, name: str) -> None:
        """Note that the queue has taken a job back, to start it again by itself."""
        kept = self._jobs[name]
        self._cluster.sync(self._census.forget, name)
        self._jobs[name] = _Kept(kept.job, kept.round, kept.state)
        self._present.discard(name)
        say(f"Job {kept.job.job_id} is back in the queue.")

    def _ended(self, name: str, cause: str) -> None:
        self._note_gains()
        kept = self._jobs[name]
        self._cancel(name)
        self._cluster.sync(self._census.forget, name)
        when = "" if kept.present else " before its worker connected"
        news = f"Job {kept.job.job_id} ended{when} ({cause})."
        self._last_end = f"{news}\n{end_of_log(kept.job.job_id, kept.log_folder)}"
        broken = not self._proven and not cause.startswith(_NO_FAULT_OF_THE_JOB)
        self._round = _ROUNDS if broken else max(self._round, kept.round + 1)
        if self._jobs or self._round < _ROUNDS:
            say(news if kept.present else self._last_end)

    def _retire_if_due(self, name: str) -> None:
        """Drain a job that nears its wall time. A task that outlasts the job resumes in the next one."""
        kept, walltime = self._jobs[name], self._queue.walltime
        if not (walltime and kept.started and name in self._present):
            return
        if time.monotonic() - kept.started > walltime - min(walltime / 4, _RETIRING_SECONDS):
            kept.draining = True
            if self._cluster.sync(self._census.drain, name):
                self._ended(name, "retired before its wall time")

    def _give_back_one(self, wanted: int) -> None:
        """Cancel a job that has idled and is spare. A job that waits costs nothing, and keeps its place."""
        working = [name for name in self._present if not self._jobs[name].draining]
        if len(working) <= wanted:
            return
        idlest = min(working, key=lambda name: self._jobs[name].busy)
        idled = time.monotonic() - self._jobs[idlest].busy > _IDLE_SECONDS
        if idled and self._cluster.sync(self._census.drain_if_idle, idlest):
            self._cancel(idlest)

    def _top_up(self, wanted: int) -> None:
        if len(self._jobs) >= wanted or time.monotonic() < self._retry_at:
            return
        if self._round >= _ROUNDS:
            if self._jobs:
                return
            raise LiftromError(self._why_given_up())
        self._note_gains()
        try:
            while len(self._jobs) < wanted:
                self._submit()
            self._refused_since = None
        except LiftromError as error:  # The queue may be restarting, or limit a user's jobs.
            now = time.monotonic()
            if self._refused_since is None:
                say(f"{error} It is tried again.")
            if self._refused_since is None or self._jobs:
                self._refused_since = now
            elif now - self._refused_since > _REFUSED_SECONDS:
                raise
            self._retry_at = now + _ASK_SECONDS[1]

    def _why_given_up(self) -> str:
        if not self._proven:
            return f"{self._queue.path}: no job started a worker. Mend that, and run again. {self._last_end}"
        return (
            f"{self._queue.path}: {_ROUNDS} jobs in a row ended with no progress. What is finished is kept. "
            f"Raise walltime or memory if they are the cause, and run again. {self._last_end}"
        )
