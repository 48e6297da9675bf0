"""A job makes one item of the store."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from liftrom.bases.blocking import Blocking
from liftrom.store.items import Item

STAGES = ("sweep", "bases", "evaluation")


@dataclass(frozen=True)
class Job:
    item: Item
    label: str
    stage: str
    inputs: tuple[str, ...]
    where: Literal["driver", "worker", "blocks"]
    """A job of blocks is steered from the driver, and its work takes a Blocking and returns the item's facts."""
    work: Callable[..., Any]
    bytes: float = 0.0
    group: str | None = None
    """Jobs of one group are shown as one task."""


def run_whole(job: Job) -> None:
    if not job.item.finished:  # Dask repeats a killed worker's finished tasks too.
        job.work(job.item, job.label)


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(argument), time.perf_counter() - began


def run_in_blocks(job: Job, blocking: Blocking) -> None:
    """Its cost is the workers' time and the driver's own, not the wall time that it shares with other jobs."""
    seconds, clock = 0.0, time.thread_time()

    def timed_map(function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        nonlocal seconds
        for result, spent in blocking.map(partial(_timed, function), arguments):
            seconds += spent
            yield result

    job.item.begin(job.label)
    facts = job.work(job.item, replace(blocking, map=timed_map))
    job.item.finish(seconds=seconds + time.thread_time() - clock, **facts)
