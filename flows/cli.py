"""The command line. Each command imports what it needs, so that all of them start fast."""

import atexit
import gc
import itertools
import os
import signal
import sys
import warnings
import zipfile
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from liftrom.errors import InputError, LiftromError, LiftromWarning, check_new_output
from liftrom.flows import formatting
from liftrom.flows.terminal import say
from liftrom.store import health
from liftrom.store import results as rows_of
from liftrom.store.catalog import read_catalog
from liftrom.store.location import METADATA, local_path, locate
from liftrom.version import __version__

if TYPE_CHECKING:
    from liftrom.prediction.trained import Trained

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Stage(StrEnum):
    sweep = "sweep"
    bases = "bases"
    evaluation = "evaluation"


StoreArgument = Annotated[str, Argument(metavar="STORE", help="A folder, a zip file or a URL.")]
FormatOption = Annotated[Format, Option("--format")]
Workers = Annotated[int | None, Option(help="Local Dask workers. Default: one for each core.")]
MemoryLimit = Annotated[str | None, Option(help="For each local worker, such as 2GB.")]
Scheduler = Annotated[str | None, Option(help="The address or scheduler file of a running Dask cluster.")]
Cluster = Annotated[Path | None, Option(help="A cluster file, for a job queue.")]
Method = Annotated[str | None, Option(help="Default: the study's first.")]
Integrator = Annotated[str | None, Option(help="Default: the method's first.")]
Rank = Annotated[int | None, Option(help="Default: the largest.")]
DeimPoints = Annotated[int | None, Option(help="Of spdeim. Default: the most.")]
Parameters = Annotated[
    list[str] | None, Option("--parameter", "--set", "-p", metavar="NAME=VALUE", help="Such as mu=0.3.")
]


def _numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"{option}: {text!r} is not a number, or numbers with commas between them."
        ) from None


def _parameter_values(settings: list[str] | None) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {}
    for name, equals, text in (setting.partition("=") for setting in settings or ()):
        if not equals:
            raise InputError(f"--parameter: {name!r} has no value. Write NAME=VALUE, as in mu=0.3.")
        values.setdefault(name.strip(), []).extend(_numbers(text, f"--parameter {name}"))
    return values


def _points(settings: list[str] | None) -> list[dict[str, float]]:
    values = _parameter_values(settings)
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _one_point(settings: list[str] | None) -> dict[str, float]:
    if len(points := _points(settings)) > 1:
        raise InputError("--parameter: give one value for each parameter here.")
    return points[0]


def is_model_file(source: str) -> bool:
    """An exported model is a zip file too, but without a store in it."""
    if not os.path.isfile(source) or source.lower().endswith(".zip"):  # noqa: PTH113  Path raises on a long URL.
        return False
    return not (zipfile.is_zipfile(source) and (locate(source) / METADATA).exists())


def _trained(source: str, *choice: Any) -> "Trained":
    from liftrom.store.exported import read_model_file
    from liftrom.store.lookup import find_rom
    from liftrom.store.restore import read_trained

    if is_model_file(source):
        if any(choice):
            raise InputError(f"{source} is one exported model, so there is no method or rank to choose.")
        return read_model_file(Path(source))
    return read_trained(catalog := read_catalog(source), find_rom(catalog, *choice))


def _print_version(asked: bool) -> None:
    if asked:
        say(f"liftrom {__version__}", data=True)
        raise typer.Exit


@app.callback()
def _root(_: Annotated[bool, Option("--version", callback=_print_version, is_eager=True)] = False) -> None:
    """Energy-conserving reduced models of nonlinear wave equations."""


@app.command()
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


@app.command()
def results(
    store: StoreArgument,
    form: FormatOption = Format.table,
    method: list[str] | None = None,
    integrator: list[str] | None = None,
    rank: list[int] | None = None,
    deim_points: list[int] | None = None,
    regime: list[str] | None = None,
    field: list[str] | None = None,
    parameters: Parameters = None,
    mean: Annotated[bool, Option("--mean", help="The mean over the parameter points.")] = False,
) -> None:
    """Print the results. A filter may be given more than once."""
    catalog = read_catalog(store)
    filters: dict[str, Any] = {
        "method": method,
        "integrator": integrator,
        "rank": rank,
        "deim_points": deim_points,
    }
    every = rows_of.result_rows(catalog)
    rows = [
        row
        for point in _points(parameters)
        for row in rows_of.select(every, point, regime=regime, field=field, **filters)
    ]
    if missing := health.unfinished(catalog):
        say(f"{len(missing)} of the study's {len(catalog.items)} items are not finished.")
    say(
        formatting.formatted(rows_of.mean_over_parameters(rows) if mean else rows, rows_of.COLUMNS, form),
        data=True,
    )


@app.command()
def summary(store: StoreArgument, form: FormatOption = Format.table) -> None:
    """Print what a store holds: what is finished, and its size."""
    catalog = read_catalog(store)
    rows = [{"study": catalog.name} | line for line in health.summary(catalog)]
    say(formatting.formatted(rows, list(rows[0]), form), data=True)


@app.command()
def verify(store: StoreArgument) -> None:
    """Check every chunk. Damaged items are named, and the next run rebuilds them."""
    if damaged := health.verify(read_catalog(store)):
        say("\n".join(f"{error.item}: {error.cause}" for error in damaged), data=True)
        raise LiftromError(f"Damaged items in {store}: {len(damaged)}. Run the study again to rebuild them.")
    say(f"Every finished item in {store} is sound.")


@app.command()
def studies() -> None:
    """List the bundled studies."""
    from liftrom.study.bundle import bundled_studies

    say(
        formatting.plain_table([{"name": name, "about": about} for name, about in bundled_studies().items()]),
        data=True,
    )


@app.command()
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


@app.command(context_settings={"ignore_unknown_options": True})  # A potential may begin with a minus.
def lift(
    potential: Annotated[str, Argument(help='g(q), such as "1 - cos(q)".')],
    standard: Annotated[
        bool, Option("--standard", help="Lift g'(q) itself, which loses the energy.")
    ] = False,
    parameters: Annotated[list[str] | None, Option("--parameter", "--set", metavar="NAME=VALUE")] = None,
) -> None:
    """Print the lifted variables, equations and energy."""
    from liftrom.lifting.derive import derive_lifting, standard_lifting
    from liftrom.lifting.display import describe_lifting
    from liftrom.symbolic.expressions import parse_expression, symbol

    g = parse_expression(potential, None)
    if g.free_symbols and symbol("q") not in g.free_symbols:
        raise InputError("The potential does not depend on q. Call the field q, as in mu*q^4.")
    lifting = (
        standard_lifting(g) if standard else derive_lifting(g, _points(parameters) if parameters else ())
    )
    say(describe_lifting(lifting), data=True)


@app.command()
def predict(
    source: Annotated[str, Argument(metavar="STORE", help="A store, or an exported model.")],
    parameters: Parameters = None,
    points: Annotated[Path | None, Option(help="A CSV file with a column for each parameter.")] = None,
    start: Annotated[
        list[str] | None, Option(metavar="FIELD=VALUE", help="An expression or a file, as in q0=sech(x).")
    ] = None,
    end: Annotated[float | None, Option(help="The last time. Default: the study's.")] = None,
    step: Annotated[float | None, Option(help="The time step. Default: the study's.")] = None,
    save_every: Annotated[int | None, Option(help="Steps between saved times. Default: the study's.")] = None,
    probe: Annotated[
        list[str] | None, Option(metavar="X,Y", help="Write this position only, not whole fields.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o")] = Path("prediction.zarr"),
    form: FormatOption = Format.table,
    method: Method = None,
    rank: Rank = None,
    integrator: Integrator = None,
    deim_points: DeimPoints = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Predict for new parameters, times or starts, with no full model. Prints each energy gap."""
    from liftrom.flows.predict import predict_to_zarr, read_starts
    from liftrom.flows.runtime.cluster import ClusterChoice
    from liftrom.prediction.requests import prepare
    from liftrom.readers.points import read_points

    choice = ClusterChoice(workers, memory_limit, scheduler, cluster)
    rom = _trained(source, method, rank, integrator, deim_points)
    wanted = _points(parameters)
    if points:
        listed = read_points(points, [name for name in rom.training_range if name not in wanted[0]])
        wanted = [row | point for row in listed for point in wanted]
    request = prepare(rom, wanted, read_starts(start or (), rom), end, step, save_every)
    rows = predict_to_zarr(
        request,
        [_numbers(text, "--probe") for text in probe or ()],
        local_path(output, "output").absolute(),
        choice,
    )
    say(f"Wrote {output}")
    say(formatting.formatted(rows, list(rows[0]), form), data=True)


@app.command()
def export(
    store: StoreArgument,
    output: Annotated[Path, Option("--output", "-o", help="A name in .mat gives MATLAB operators.")] = Path(
        "rom.npz"
    ),
    method: Method = None,
    rank: Rank = None,
    integrator: Integrator = None,
    deim_points: DeimPoints = None,
) -> None:
    """Write a reduced model as one file, for liftrom.load_rom or MATLAB."""
    from liftrom.rom import Rom

    check_new_output(local_path(output, "output"))
    Rom(_trained(store, method, rank, integrator, deim_points)).export(output)
    say(f"Wrote {output}")


@app.command()
def paraview(
    store: StoreArgument,
    output: Annotated[Path, Option("--output", "-o")] = Path("fields.xdmf"),
    parameters: Parameters = None,
    method: Annotated[str | None, Option(help="Default: the full model's snapshots.")] = None,
    rank: Rank = None,
    integrator: Integrator = None,
    deim_points: DeimPoints = None,
    every: Annotated[int, Option(min=1, help="Write every so many saved times.")] = 1,
) -> None:
    """Write a run's fields as an XDMF series, for ParaView."""
    from liftrom.queries import Store
    from liftrom.report.series import write_series

    opened, point = Store(store), _one_point(parameters)
    if method or rank or integrator:
        fields = opened.fields(
            method, rank=rank, integrator=integrator, deim_points=deim_points, parameters=point
        )
    else:
        fields = opened.snapshots(point)
    write_series(fields.isel(time=slice(None, None, every)), local_path(output, "output"))
    say(f"Wrote {output}")


@app.command()
def report(
    store: StoreArgument,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Default: report.html in the store.")
    ] = None,
    figures: Annotated[Path | None, Option(help="A folder for each figure as PNG and PDF.")] = None,
) -> None:
    """Write one self-contained HTML page of the results."""
    from liftrom.report.page import write_report

    say(str(write_report(store, output, figures)), data=True)


@app.command()
def ui(port: Annotated[int, Option(min=1, max=65535)] = 4200) -> None:
    """Serve the Prefect UI on this machine, with the runs so far."""
    from liftrom.flows.runtime.server import serve_ui

    serve_ui(port)


def main() -> None:
    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, LiftromWarning):
            say(f"warning: {message}")

    # Searching the libraries' many lasting objects for garbage would cost seconds, at import and at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    warnings.showwarning = show
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:
            say("Interrupted. What is finished is kept.")
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (LiftromError, OSError, MemoryError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
