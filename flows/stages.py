"""The Prefect flow of a study.

Its tasks run in threads of the driver, and each hands its work to Dask and waits. So workers need not
import Prefect or reach its server, and a killed worker cannot leave a task run pending.
"""

import contextvars
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from liftrom.bases.blocking import Blocking
from liftrom.errors import LiftromError
from liftrom.flows.formatting import markdown_comparison
from liftrom.flows.runtime.workers import Pool
from liftrom.flows.terminal import printable, progress_bars, say
from liftrom.solvers.full_order import StepFailed
from liftrom.store.catalog import SCRATCH, Catalog, write_catalog
from liftrom.store.items import DamagedItem
from liftrom.tasks.jobs import STAGES, Job, run_in_blocks, run_whole
from liftrom.tasks.plan import Plan

_REPAIRS = 5


class _Execution:
    def __init__(self, plan: Plan, pool: Pool, workers: int, bars: Progress) -> None:
        self.plan, self.pool, self.workers, self.bars = plan, pool, workers, bars
        self.failed: dict[str, str] = {}
        self._bars = {stage: bars.add_task(stage, total=0, visible=False) for stage in STAGES}

    def _run_group(self, name: str, jobs: list[Job], earlier: list[Future[None]]) -> None:
        for future in earlier:
            future.result()
        budget, first = self.plan.budget, jobs[0]

        @task(
            name=first.stage,
            task_run_name=_template(f"{first.stage}: {name}"),
            cache_policy=NO_CACHE,
            persist_result=False,
        )
        def work() -> None:
            share = partial(self.pool.map, label=name)
            blocking = Blocking(
                budget.blocks, budget.snapshot_memory, share, Path(str(self.plan.catalog.root)) / SCRATCH
            )
            if first.where == "blocks":
                done: Iterator[None] = map(partial(run_in_blocks, blocking=blocking), jobs)
            else:
                done = (share if first.where == "worker" else map)(run_whole, jobs)
            for job, _ in zip(jobs, done, strict=True):
                get_run_logger().info("%s is finished: %s", job.item.name, job.label)
                self.bars.advance(self._bars[job.stage])

        try:
            work()
        except StepFailed as error:
            self.failed[first.item.name] = f"{first.label}: {error}"

    def run_stage(self, stage: str, jobs: list[Job]) -> None:
        groups: dict[str, list[Job]] = defaultdict(list)
        # Evaluations do not depend on each other, and the costliest stand last in the plan.
        for job in reversed(jobs) if stage == "evaluation" else jobs:
            groups[job.group or job.item.name].append(job)
        bar = self.bars.tasks[self._bars[stage]]
        self.bars.update(bar.id, total=bar.completed + len(jobs), visible=True)
        artifact = create_progress_artifact(0.0, description=stage)
        futures: dict[str, Future[None]] = {}
        threads = ThreadPoolExecutor(3 if stage == "bases" else min(self.workers + 2, 512))
        try:
            for members in groups.values():
                earlier = [futures[name] for job in members for name in job.inputs if name in futures]
                name = members[0].group or members[0].label
                future = threads.submit(
                    contextvars.copy_context().run, self._run_group, name, members, earlier
                )
                futures |= {job.item.name: future for job in members}
            for count, future in enumerate(as_completed(set(futures.values())), 1):
                future.result()
                if count % -(-len(groups) // 4) == 0 or count == len(groups):
                    update_progress_artifact(artifact, 100 * count / len(groups))  # type: ignore[arg-type]
        except BaseException as error:
            if not isinstance(error, DamagedItem):
                self.pool.cancel()
            raise
        finally:
            threads.shutdown(cancel_futures=True)

    @property
    def _training_failed(self) -> bool:
        return any(run.train_count and run.item in self.failed for run in self.plan.catalog.runs)

    def _next_jobs(self, until: str) -> list[Job]:
        """Those of the first stage that has any. The plan is made anew: it may depend on the results."""
        self.plan = Plan(self.plan.budget, self.plan.catalog.root, self.failed)
        write_catalog(self.plan.catalog)
        for job in self.plan.pending():
            if job.item.finished:  # An input of it is being rebuilt.
                job.item.update(status="partial")
        jobs = [job for job in self.plan.pending(until) if job.item.name not in self.failed]
        if self._training_failed:
            return []
        first = min((job.stage for job in jobs), key=STAGES.index, default=None)
        return [job for job in jobs if job.stage == first]

    def run(self, until: str) -> None:
        repairs = 0
        while True:
            try:
                if not (jobs := self._next_jobs(until)):
                    break
                self.run_stage(jobs[0].stage, jobs)
            except DamagedItem as error:
                error.item.update(status="damaged", cause=error.cause)
                if (repairs := repairs + 1) > _REPAIRS:
                    raise
                say(f"{error.item} is damaged: {error.cause}. It is rebuilt, with what depends on it.")
        if self.failed:
            outcome = (
                "No basis was built from the partial training set."
                if self._training_failed
                else "The rest is finished."
            )
            raise LiftromError("\n".join([*sorted(self.failed.values()), outcome]))


def _template(text: str) -> str:
    """Prefect formats a run's name, and a user's braces must stay text."""
    return printable(text).replace("{", "{{").replace("}", "}}")


def publish_results(catalog: Catalog) -> None:
    if table := markdown_comparison(catalog):
        create_markdown_artifact(table, key="liftrom-results", description="Results")


def carry_out(plan: Plan, pool: Pool, workers: int, until: str) -> Plan:
    """As a flow run of its own or, under a deployment, as tasks of that one. Returns the final plan."""

    def stages() -> Plan:
        # The workers have the cores; the driver's small factorisations must not spin on them.
        with progress_bars() as bars, threadpool_limits(1):
            execution = _Execution(plan, pool, workers, bars)
            execution.run(until)
        return execution.plan

    @flow(name="liftrom-study", flow_run_name=_template(plan.catalog.name), persist_result=False)
    def study() -> Plan:
        final = stages()
        publish_results(final.catalog)
        return final

    return stages() if FlowRunContext.get() else study()
