"""The Prefect flow of a study.

Its tasks run in threads of the driver, and each hands its work to Dask and waits. So workers need not
import Prefect or reach its server, and a killed worker cannot leave a task run pending.
"""

import contextvars
import threading
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.exceptions import MissingContextError

from liftrom.flows.formatting import markdown_results
from liftrom.flows.monitor import Monitor
from liftrom.flows.progress import Advance, run_display
from liftrom.flows.runtime.workers import Pool
from liftrom.flows.terminal import printable, say
from liftrom.solvers.full_order import StepFailed
from liftrom.store.catalog import Catalog
from liftrom.store.items import DamagedItem
from liftrom.tasks.execution import carry_out, make_items
from liftrom.tasks.jobs import Failures, Job
from liftrom.tasks.plan import Plan


@dataclass(frozen=True)
class _OnDask:
    pool: Pool
    workers: int
    monitor: Monitor

    def _run_group(
        self, plan: Plan, jobs: list[Job], earlier: list[Future[Failures]], advance: Advance
    ) -> Failures:
        for future in earlier:
            future.result()
        first, failures = jobs[0], Failures()
        name = first.group or first.label

        def work() -> None:
            for done, failed in make_items(plan, jobs, partial(self.pool.map, label=name)):
                failures.update(failed)
                lines = [f"{job.item.name} is finished: {job.label}" for job in done if job.item.finished]
                _log("\n".join([*lines, *failed.values()]))
                advance(len(done))
            if failures:  # So that Prefect shows the task as failed.
                raise StepFailed("\n".join(failures.values()))

        as_task = partial(
            task, name=first.stage, task_run_name=_template(f"{first.stage}: {name}"), cache_policy=NO_CACHE
        )
        with suppress(StepFailed):
            self.monitor.recorded(as_task, work)
        return failures

    def run_stage(self, plan: Plan, jobs: list[Job], advance: Advance) -> Failures:
        stage, groups, failures = jobs[0].stage, defaultdict(list), Failures()
        # Evaluations do not depend on each other, and the costliest stand last in the plan.
        for job in reversed(jobs) if stage == "evaluation" else jobs:
            groups[job.group or job.item.name].append(job)
        progress, counting = self.monitor.progress(stage), threading.Lock()

        def count(done: int) -> None:
            with counting:
                progress.percent = min(100.0, round(progress.percent + 100 * done / len(jobs), 9))
            advance(done)

        futures: dict[str, Future[Failures]] = {}
        threads = ThreadPoolExecutor(3 if stage == "bases" else min(self.workers + 2, 512))
        try:
            for members in groups.values():
                needed = dict.fromkeys(name for job in members for name in job.inputs)
                earlier = [futures[name] for name in needed if name in futures]
                group = partial(self._run_group, plan, members, earlier, count)
                future = threads.submit(contextvars.copy_context().run, group)
                futures |= {job.item.name: future for job in members}
            for future in as_completed(set(futures.values())):
                failures |= future.result()
            progress.percent = 100.0
        except BaseException as error:
            if not isinstance(error, DamagedItem):
                self.pool.cancel()
            raise
        finally:
            threads.shutdown(cancel_futures=True)
        return failures


def _log(text: str) -> None:
    with suppress(MissingContextError):  # The server may be lost.
        get_run_logger().info("%s", text)


def _template(text: str) -> str:
    """The text as a run's name. Prefect formats such names, and a user's braces must stay text."""
    return printable(text).replace("{", "{{").replace("}", "}}")


def publish_results(catalog: Catalog, monitor: Monitor) -> None:
    text = markdown_results(catalog)
    monitor.publish(partial(create_markdown_artifact, text, key="liftrom-results", description="Results"))


def run_flow(plan: Plan, pool: Pool, workers: int, until: str) -> Plan:
    """Carry out the plan as a flow run, or as tasks of a deployment's run, and return the final plan."""
    monitor = Monitor(pool.cancel)
    on_dask = _OnDask(pool, workers, monitor)

    def stages() -> Plan:
        with run_display(plan.catalog, _log) as display, monitor.watching():
            return carry_out(
                plan,
                until,
                lambda now, jobs: on_dask.run_stage(now, jobs, display.begin(now.catalog, jobs)),
                say,
            )

    def study() -> Plan:
        final = stages()
        publish_results(final.catalog, monitor)
        return final

    if FlowRunContext.get():
        return stages()
    with monitor.impatient():
        return monitor.recorded(
            partial(flow, name="liftrom-study", flow_run_name=_template(plan.catalog.name)), study
        )
