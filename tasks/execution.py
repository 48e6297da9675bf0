"""Carrying out a plan, stage by stage: in this process, or wherever a stage runner sends the work."""

import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from liftrom.arrays import spans
from liftrom.bases.blocking import Blocking
from liftrom.errors import LiftromError, LiftromWarning
from liftrom.store.catalog import SCRATCH, write_catalog
from liftrom.store.items import DamagedItem
from liftrom.tasks.jobs import STAGES, Failures, Job, run_in_blocks, run_together
from liftrom.tasks.plan import Plan

StageRunner = Callable[[Plan, list[Job]], Failures]
"""Makes the items of jobs of one stage. Each job stands after its inputs."""
_REPAIRS = 5


def _shelf(plan: Plan) -> Path | None:
    return root / SCRATCH if isinstance(root := plan.catalog.root, Path) else None


@contextmanager
def _empty_shelf(plan: Plan) -> Iterator[None]:
    if shelf := _shelf(plan):
        shutil.rmtree(shelf, ignore_errors=True)
        shelf.mkdir(parents=True)
    try:
        yield
    finally:
        if shelf:
            shutil.rmtree(shelf, ignore_errors=True)


def make_items(
    plan: Plan, jobs: list[Job], share: Callable[..., Iterator[Any]] = map
) -> Iterator[tuple[list[Job], Failures]]:
    """Yields like jobs as they end, a few at once. `share` is a map that hands work to the workers."""
    if jobs[0].where == "blocks":
        blocking = Blocking(plan.sized.blocks, plan.budget.snapshot_memory, share, _shelf(plan))
        for job in jobs:
            run_in_blocks(job, blocking)
            yield [job], {}
    else:
        parts = [jobs[some] for some in spans(len(jobs), jobs[0].together)]
        yield from zip(parts, (share if jobs[0].where == "worker" else map)(run_together, parts), strict=True)


def run_here(plan: Plan, jobs: list[Job], advance: Callable[[int], None] = lambda _: None) -> Failures:
    failures: Failures = {}
    for job in jobs:
        for done, failed in make_items(plan, [job]):
            failures |= failed
            advance(len(done))
    return failures


def _training_failed(plan: Plan, failures: Failures) -> bool:
    return plan.catalog.reduces and any(run.train_count and run.item in failures for run in plan.catalog.runs)


def _next_jobs(plan: Plan, until: str, failures: Failures) -> list[Job]:
    """Those of the first stage that has any."""
    pending = plan.pending()
    for job in pending:
        if job.item.finished:  # An input of it is being rebuilt.
            job.item.update(status="partial")
    if _training_failed(plan, failures):
        return []
    jobs = [job for job in pending if job.item.name not in failures]
    first = min((job.stage for job in jobs), key=STAGES.index, default=until)
    return [job for job in jobs if job.stage == first] if STAGES.index(first) <= STAGES.index(until) else []


def _warn(message: str) -> None:
    warnings.warn(message, LiftromWarning, stacklevel=3)


def carry_out(
    plan: Plan,
    until: str = STAGES[-1],
    run_stage: StageRunner = run_here,
    tell: Callable[[str], None] = _warn,
) -> Plan:
    """Returns the final plan. It is made anew after each stage, since it may depend on the results."""
    failures: Failures = {}
    repairs = 0
    # Each task has one core, here as on a worker, so that results and costs do not depend on where it ran.
    with _empty_shelf(plan), threadpool_limits(1):
        while True:
            try:
                plan = Plan(plan.budget, plan.catalog.root, failures)
                write_catalog(plan.catalog)
                if not (jobs := _next_jobs(plan, until, failures)):
                    break
                failures |= run_stage(plan, jobs)
            except DamagedItem as error:
                error.item.update(status="damaged", cause=error.cause)
                if (repairs := repairs + 1) > _REPAIRS:
                    raise
                tell(f"{error.item} is damaged: {error.cause}. It is rebuilt, with what depends on it.")
    if failures:
        outcome = (
            "No basis was built from the partial training set."
            if _training_failed(plan, failures)
            else "The rest is finished."
        )
        raise LiftromError("\n".join([*sorted(failures.values()), outcome]))
    return plan
