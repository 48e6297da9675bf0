"""Commands that use one reduced model."""

import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from liftrom.errors import InputError, check_new_output
from liftrom.flows import formatting
from liftrom.flows.cli.options import (
    Cluster,
    DeimPoints,
    Format,
    FormatOption,
    Integrator,
    MemoryLimit,
    Method,
    Parameters,
    Rank,
    Scheduler,
    StoreArgument,
    Workers,
    parse_numbers,
    parse_points,
)
from liftrom.flows.terminal import say
from liftrom.store.catalog import read_catalog
from liftrom.store.declared import reading
from liftrom.store.location import METADATA, local_path, locate

if TYPE_CHECKING:
    from liftrom.prediction.trained import Trained


def _is_model_file(source: str) -> bool:
    """Whether this is an exported model, which is a zip file too, but without a store in it."""
    if not os.path.isfile(source) or source.lower().endswith(".zip"):  # noqa: PTH113  Path raises on a long URL.
        return False
    return not (zipfile.is_zipfile(source) and (locate(source) / METADATA).exists())


def _trained(source: str, *choice: Any) -> "Trained":
    from liftrom.diagnosis.experience import read_experienced
    from liftrom.store.consistency import tried
    from liftrom.store.exported import read_model_file
    from liftrom.store.lookup import find_rom

    if _is_model_file(source):
        if any(choice):
            raise InputError(f"{source} is one exported model, so there is no method or rank to choose.")
        return read_model_file(Path(source))
    with reading(source):
        return tried(read_experienced(catalog := read_catalog(source), find_rom(catalog, *choice)))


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
    all_outputs: Annotated[
        bool, Option("--all-outputs", help="With --probe: also integrals and extremes, which take all nodes.")
    ] = False,
    estimate: Annotated[bool, Option(help="Estimate each error, with a twin model of higher rank.")] = True,
    check: Annotated[
        int, Option(min=0, metavar="N", help="Run the full model at the N largest estimates.")
    ] = 0,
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
    """Predict for new parameters, times or starts, with no full model. Prints each error estimate."""
    from liftrom.flows.predict import predict_to_zarr, read_starts
    from liftrom.flows.runtime.cluster import ClusterChoice
    from liftrom.prediction.requests import prepare
    from liftrom.readers.points import read_points

    choice = ClusterChoice(workers, memory_limit, scheduler, cluster)
    rom = _trained(source, method, rank, integrator, deim_points)
    wanted = parse_points(parameters)
    if points:
        listed = read_points(points, [name for name in rom.training_range if name not in wanted[0]])
        combined = parse_points(parameters, len(listed))
        wanted = [row | point for row in listed for point in combined]
    request = prepare(rom, wanted, read_starts(start or (), rom), end, step, save_every, estimate)
    rows = predict_to_zarr(
        request,
        [parse_numbers(text, "--probe") for text in probe or ()],
        local_path(output, "output").absolute(),
        choice,
        check,
        all_outputs,
    )
    say(f"Wrote {output}")
    say(formatting.formatted(rows, list(rows[0]), form), data=True)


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
