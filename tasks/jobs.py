"""A job makes one item of the store."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from numba.core.event import install_timer

from liftrom.bases.blocking import Blocking
from liftrom.solvers.full_order import StepFailed
from liftrom.store.items import Item

STAGES = ("sweep", "bases", "evaluation")
Where = Literal["driver", "worker", "blocks"]
Failures = dict[str, str]
"""For each item that cannot be made, why."""


@dataclass(frozen=True)
class Job:
    item: Item
    label: str
    stage: str
    inputs: tuple[str, ...]
    where: Where
    """A job of blocks is steered from the driver. Its work takes a Blocking, and returns the facts."""
    work: Callable[..., Any]
    bytes: float = 0.0
    group: str | None = None
    """Jobs of one group are shown as one task."""
    together: int = 1
    """How many of its group a worker gets at once."""


def run_whole(*jobs: Job) -> Failures:
    """One point at which the full model fails does not stop the others."""
    failures: Failures = {}
    for job in jobs:
        try:
            if not job.item.finished:  # Dask repeats a killed worker's finished tasks too.
                failures |= job.work(job.item, job.label) or {}
        except StepFailed as error:
            failures[job.item.name] = f"{job.label}: {error}"
    return failures


def run_together(jobs: list[Job]) -> Failures:
    return run_whole(*jobs)


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float, float]:
    """The result, the seconds without compiling, and all that the thread spent."""
    compiling, began, clock = list[float](), time.perf_counter(), time.thread_time()
    with install_timer("numba:compiler_lock", compiling.append):
        result = function(argument)
    return result, max(0.0, time.perf_counter() - began - sum(compiling)), time.thread_time() - clock


def run_in_blocks(job: Job, blocking: Blocking) -> None:
    """Its cost is the workers' time and the driver's own, since other jobs share the wall time."""
    seconds, clock = 0.0, time.thread_time()

    def timed_map(function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        nonlocal seconds
        for result, spent, in_thread in blocking.map(partial(_timed, function), arguments):
            seconds += spent - in_thread * (
                blocking.map is map
            )  # A driver that is its own worker counts once.
            yield result

    job.item.begin(job.label)
    facts = job.work(job.item, replace(blocking, map=timed_map))
    job.item.finish(seconds=seconds + time.thread_time() - clock, **facts)
