"""Commands that choose, run and watch a study."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from liftrom.errors import InputError
from liftrom.flows import formatting
from liftrom.flows.cli.options import (
    Cluster,
    MemoryLimit,
    Scheduler,
    Stage,
    Workers,
    parse_points,
)
from liftrom.flows.runtime.garbage import lasting_objects
from liftrom.flows.terminal import say
from liftrom.store.catalog import read_catalog


def run(
    study: Annotated[str, Argument(help="A study file, or a bundled study's name.")],
    store: Annotated[str | None, Option(help="Default: the study's name with .zarr.")] = None,
    overrides: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change the study.")
    ] = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    until: Annotated[Stage, Option(help="The last stage to run.")] = Stage.evaluation,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only print the tasks, disk space and memory.")
    ] = False,
) -> None:
    """Run or resume a study."""
    # A later call in the same process imports nothing, and must not keep the garbage of the first.
    with nullcontext() if "liftrom.flows.study" in sys.modules else lasting_objects():
        from liftrom.flows import study as flows
        from liftrom.flows.runtime.cluster import ClusterChoice

    if dry_run:
        flows.dry_run(
            study,
            store,
            overrides or (),
            ClusterChoice(workers, memory_limit, scheduler, cluster),
            until.value,
        )
        return
    root = flows.run_study(
        study,
        store,
        overrides=overrides or (),
        workers=workers,
        memory_limit=memory_limit,
        scheduler=scheduler,
        cluster=cluster,
        until=until.value,
    )
    say(f"Store: {root}")
    if table := formatting.short_comparison(read_catalog(root)):
        say("At the largest rank, as means over the parameter points (liftrom results lists all):")
        say(table, data=True)


def studies() -> None:
    """List the bundled studies."""
    from liftrom.study.bundle import bundled_studies

    say(
        formatting.plain_table([{"name": name, "about": about} for name, about in bundled_studies().items()]),
        data=True,
    )


def init(
    name: Annotated[str, Argument(help="A bundled study.")],
    output: Annotated[Path | None, Option("--output", "-o", help="Default: NAME.toml.")] = None,
) -> None:
    """Write a bundled study out, commented, to edit."""
    from liftrom.study.bundle import bundled_text

    text, path = bundled_text(name), output or Path(f"{name}.toml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another --output.") from None
    say(f"Wrote {path}. Run it with: liftrom run {path}")


def lift(
    potential: Annotated[str, Argument(help='g(q), such as "1 - cos(q)"; or a study, for its equation.')],
    standard: Annotated[
        bool, Option("--standard", help="Lift g'(q) itself, which loses the energy.")
    ] = False,
    parameters: Annotated[list[str] | None, Option("--parameter", "--set", metavar="NAME=VALUE")] = None,
    field: Annotated[list[str] | None, Option(help="The potential's fields. Default: q.")] = None,
) -> None:
    """Print the lifted variables, equations and energy."""
    from liftrom.flows.lifting import describe

    say(
        describe(potential, field or ["q"], parse_points(parameters) if parameters else (), standard),
        data=True,
    )


def ui(port: Annotated[int, Option(min=1, max=65535)] = 4200) -> None:
    """Serve the Prefect UI on this machine, with the runs so far."""
    from liftrom.flows.runtime.server import serve_ui

    serve_ui(port)
