"""The flows that deploy/prefect.yaml offers in the Prefect UI."""

from pathlib import PurePath
from typing import Literal

from prefect import flow
from prefect.runtime import flow_run

from liftrom.flows.monitor import Monitor
from liftrom.flows.stages import publish_results
from liftrom.flows.study import run_study
from liftrom.flows.terminal import printable
from liftrom.store.catalog import read_catalog


def _run_name() -> str:
    study = PurePath(flow_run.parameters["study"]).stem
    until = flow_run.parameters.get("until", "evaluation")
    return printable(study if until == "evaluation" else f"{study}: {until}")


@flow(name="liftrom-study", flow_run_name=_run_name, persist_result=False)
def launch_study(
    study: str,
    store: str | None = None,
    overrides: list[str] | None = None,
    until: Literal["sweep", "bases", "evaluation"] = "evaluation",
    workers: int | None = None,
    memory_limit: str | None = None,
    scheduler: str | None = None,
    cluster: str | None = None,
) -> str:
    """Run or resume a study.

    Args:
        study: A study file, as the Prefect worker sees it, or a bundled study's name.
        store: Where the results go. The default is the study's name with .zarr.
        overrides: Changes to the study, each KEY=VALUE, such as reduce.ranks=[10, 20].
        until: The last stage. Earlier stages run only as far as the store lacks them.
        workers: How many local Dask workers to start. With 0, the flow's own process does the work.
        memory_limit: For each local worker, such as 2GB.
        scheduler: The address or scheduler file of a running Dask cluster.
        cluster: A cluster file, for a job queue.
    """
    root = run_study(
        study,
        store,
        overrides=overrides or (),
        until=until,
        workers=workers,
        memory_limit=memory_limit,
        scheduler=scheduler,
        cluster=cluster,
    )
    publish_results(read_catalog(root), Monitor())
    return str(root)
