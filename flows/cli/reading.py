"""Commands that show what a store holds."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from liftrom.errors import LiftromError
from liftrom.flows import formatting
from liftrom.flows.cli.options import (
    DeimPoints,
    Format,
    FormatOption,
    Integrator,
    Parameters,
    Rank,
    StoreArgument,
    parse_point,
    parse_points,
)
from liftrom.flows.terminal import say
from liftrom.store import health
from liftrom.store import results as rows_of
from liftrom.store.catalog import Catalog, read_catalog
from liftrom.store.declared import reading
from liftrom.store.location import local_path


def _mention_unfinished(catalog: Catalog) -> None:
    if missing := health.unfinished(catalog):
        say(f"{len(missing)} of the study's {len(catalog.items)} items are not finished.")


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
    with reading(catalog.root):
        every = rows_of.result_rows(catalog)
        rows = [
            row
            for point in parse_points(parameters)
            for row in rows_of.select(every, point, regime=regime, field=field, **filters)
        ]
        table = formatting.formatted(
            rows_of.mean_over_parameters(rows) if mean else rows, rows_of.COLUMNS, form
        )
    _mention_unfinished(catalog)
    if not catalog.reduces:
        say("A sweep of the full model alone has no results. `liftrom outputs` prints its outputs.")
    say(table, data=True)


def _output_table(found: Any) -> tuple[list[str], list[list[float]]]:
    """The column names and the rows of a dataset of outputs. Listed positions are NAME[0], NAME[1], ..."""
    parameters = [name for name, own in found.coords.items() if own.dims == ("point",) and own.dtype == float]
    sizes, columns = {name: found.sizes[name] for name in ("point", "time")}, {}
    for name in (*parameters, "time", *found.data_vars):
        if found[name].ndim < 3:
            columns[name] = found[name].variable.set_dims(sizes).values.ravel().tolist()
        else:
            for place in range(found[name].shape[2]):
                columns[f"{name}[{place}]"] = found[name].values[..., place].ravel().tolist()
    return list(columns), list(map(list, zip(*columns.values(), strict=True)))


def outputs(
    store: StoreArgument,
    form: FormatOption = Format.csv,
    parameters: Parameters = None,
    method: Annotated[str | None, Option(help="Default: the full model.")] = None,
    rank: Rank = None,
    integrator: Integrator = None,
    deim_points: DeimPoints = None,
) -> None:
    """Print the study's outputs, with a row for each parameter point and time."""
    from liftrom.queries import Store

    opened, rows = Store(store), []
    for point in parse_points(parameters):
        found = opened.outputs(
            method, rank=rank, integrator=integrator, deim_points=deim_points, parameters=point
        )
        columns, table = _output_table(found)
        rows += [
            {c: v if math.isfinite(v) else None for c, v in zip(columns, row, strict=True)} for row in table
        ]
    _mention_unfinished(read_catalog(store))
    # Three digits would not tell neighbouring points or times apart.
    say(formatting.formatted(rows, columns, form, digits=6), data=True)


def summary(store: StoreArgument, form: FormatOption = Format.table) -> None:
    """Print what a store holds: what is finished, and its size."""
    catalog = read_catalog(store)
    rows = [{"study": catalog.name} | line for line in health.summary(catalog)]
    say(formatting.formatted(rows, list(rows[0]) if rows else [], form), data=True)


def verify(store: StoreArgument) -> None:
    """Check every chunk. Damaged items are named, and the next run rebuilds them."""
    if damaged := health.verify(read_catalog(store)):
        say("\n".join(f"{error.item}: {error.cause}" for error in damaged), data=True)
        raise LiftromError(f"Damaged items in {store}: {len(damaged)}. Run the study again to rebuild them.")
    say(f"Every finished item in {store} is sound.")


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
    from liftrom.store.restore import read_space

    opened, point = Store(store), parse_point(parameters)
    if method or rank or integrator:
        fields = opened.fields(
            method, rank=rank, integrator=integrator, deim_points=deim_points, parameters=point
        )
    else:
        fields = opened.snapshots(point)
    cells = getattr(read_space(read_catalog(store)), "cells", None)
    write_series(fields.isel(time=slice(None, None, every)), local_path(output, "output"), cells)
    say(f"Wrote {output}")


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
