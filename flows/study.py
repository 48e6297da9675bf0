"""Running a study: check it, lock its store, and start a server and a cluster only if there is work."""

import errno
import os
import re
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from liftrom.diagnosis.verdict import verdict
from liftrom.errors import InputError, LiftromError, LiftromWarning
from liftrom.flows.progress import run_display
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client, worker_count, worker_memory
from liftrom.flows.terminal import say
from liftrom.store.catalog import REPORT, write_catalog
from liftrom.store.declared import reading
from liftrom.store.health import refuse_links
from liftrom.store.location import METADATA, locked, usable_root
from liftrom.study.loading import load_study
from liftrom.study.messages import warn
from liftrom.study.problem import check_runs, make_problem
from liftrom.study.schema import Study
from liftrom.tasks import needs
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out, run_here
from liftrom.tasks.interruption import interruptibly
from liftrom.tasks.jobs import STAGES, Failures, Job
from liftrom.tasks.plan import Plan

PathLike = str | os.PathLike[str]


def _default_store(name: str) -> str:
    return (re.sub(r"[^\w.-]+", "-", name).strip("-.")[:100] or "study") + ".zarr"


def _reading_if_stored(root: Path) -> AbstractContextManager[None]:
    """A context that blames the store for parts that do not fit, but only if it was there before the run."""
    return reading(root) if (root / METADATA).exists() else nullcontext()


def _plan(
    study: PathLike | Mapping[str, Any],
    store: PathLike | None,
    overrides: Sequence[str],
    choice: ClusterChoice,
) -> tuple[Study, Plan]:
    loaded = load_study(Path(study) if isinstance(study, os.PathLike) else study, overrides)
    root = usable_root(store or _default_store(loaded.name))
    refuse_links(root)
    budget = Budget(make_problem(loaded), worker_memory(choice), worker_count(choice))
    with _reading_if_stored(root):
        return loaded, Plan(budget, root)


def _check(study: Study, plan: Plan, until: str) -> None:
    if pending := plan.pending(until):
        needs.check_fits(plan, pending)
        check_runs(study, plan.problem, list(plan.unsolved.values()))


@contextmanager
def _disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise LiftromError(
                f"{path}: the disk is full. What is finished is kept. Free some space and run again."
            ) from None
        raise LiftromError(f"{path}: {error}") from None


def _give_verdict(plan: Plan) -> None:
    found = verdict(plan.catalog)
    for message in found["warnings"]:
        warn(plan.problem.origin, "", "", message)
    say("\n".join(found["sentences"]))


def _write_report(root: Path) -> None:
    from liftrom.report.page import write_report

    try:
        say(f"Report: {write_report(root)}")
    except LiftromError as error:
        warnings.warn(f"No report was written: {error}", LiftromWarning, stacklevel=2)


def _compute_here(plan: Plan, until: str) -> Plan:
    def run_stage(now: Plan, jobs: list[Job]) -> Failures:
        return interruptibly(run_here, now, jobs, display.begin(now.catalog, jobs))

    with run_display(plan.catalog) as display:
        return carry_out(plan, until, run_stage, say)


def _compute_on_dask(plan: Plan, root: Path, choice: ClusterChoice, until: str) -> Plan:
    began = time.monotonic()
    from liftrom.flows.runtime.server import prefect_server
    from liftrom.flows.runtime.workers import Pool, check_workers

    workers = worker_count(choice)
    with prefect_server() as server, dask_client(choice) as client:
        from liftrom.flows.stages import run_flow

        server.wait()
        check_workers(client, root)
        if client.dashboard_link:
            say(f"Dask dashboard: {client.dashboard_link}")
        ready = time.monotonic()
        plan = run_flow(plan, Pool(client, workers), workers, until)
        working = time.monotonic() - ready
    if hint := start_up_hint(choice, time.monotonic() - began - working, working):
        say(hint)
    return plan


def start_up_hint(choice: ClusterChoice, waiting: float, working: float) -> str | None:
    if choice.scheduler or choice.cluster or waiting <= working:
        return None
    return (
        f"Starting and stopping Prefect and Dask took {waiting:.0f} of {waiting + working:.0f} s. "
        "--workers 0 runs a small study without them."
    )


def dry_run(
    study: PathLike, store: PathLike | None, overrides: Sequence[str], choice: ClusterChoice, until: str
) -> None:
    loaded, plan = _plan(study, store, overrides, choice)
    say(needs.describe(plan, plan.pending(until), worker_count(choice)), data=True)
    _check(loaded, plan, until)


def run_study(
    study: PathLike | Mapping[str, Any],
    store: PathLike | None = None,
    *,
    overrides: Sequence[str] = (),
    workers: int | None = None,
    memory_limit: str | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    until: str = "evaluation",
) -> Path:
    """Run or resume a study: a file, a bundled name, or a mapping shaped like a file. Returns its store.

    `overrides` are KEY=VALUE, as for --set. `until` is the last stage: sweep, bases or evaluation.
    With `workers=0` it runs in this process, with no Prefect server and no Dask cluster.
    """
    if until not in STAGES:
        raise InputError(f"until: {until!r} is not one of {', '.join(STAGES)}.")
    choice = ClusterChoice(workers, memory_limit, scheduler, Path(cluster) if cluster else None)
    loaded, plan = _plan(study, store, overrides, choice)
    _check(loaded, plan, until)
    root = Path(str(plan.catalog.root))
    with _disk_errors(root), locked(root), _reading_if_stored(root):
        if write_catalog(plan.catalog) or plan.pending(until):
            (root / REPORT).unlink(missing_ok=True)
        if plan.pending(until):
            plan = _compute_here(plan, until) if workers == 0 else _compute_on_dask(plan, root, choice, until)
        else:
            say(f"Nothing to compute: {root} holds all that the study needs.")
        if until == STAGES[-1] and not (root / REPORT).exists():
            _write_report(root)
        _give_verdict(plan)
    return root
