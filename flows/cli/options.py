"""The arguments that several commands share."""

import itertools
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from liftrom.errors import InputError

MAX_POINTS = 1_000_000
"""One command takes at most so many parameter points, which are all held in memory."""


class Format(StrEnum):
    """The forms in which a command prints rows."""

    table = "table"
    csv = "csv"
    json = "json"


class Stage(StrEnum):
    """The stages of a run, in their order."""

    sweep = "sweep"
    bases = "bases"
    evaluation = "evaluation"


StoreArgument = Annotated[str, Argument(metavar="STORE", help="A folder, a zip file or a URL.")]
FormatOption = Annotated[Format, Option("--format")]
Workers = Annotated[
    int | None, Option(help="Local Dask workers. Default: one for each core. 0 works in this process.")
]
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


def parse_numbers(text: str, option: str) -> list[float]:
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
        values.setdefault(name.strip(), []).extend(parse_numbers(text, f"--parameter {name}"))
    return values


def parse_points(settings: list[str] | None, rows: int = 1) -> list[dict[str, float]]:
    """Every combination of the values, each of which the caller may combine with so many `rows` more."""
    values = _parameter_values(settings)
    counts = [len(own) for own in values.values()] + [rows] * (rows > 1)
    if settings and math.prod(counts) > MAX_POINTS:
        raise InputError(
            f"--parameter: all combinations of {' × '.join(map(str, counts))} values are more points than "
            f"the limit of {MAX_POINTS:,}. Give fewer values, or several commands."
        )
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def parse_point(settings: list[str] | None) -> dict[str, float]:
    if len(points := parse_points(settings)) > 1:
        raise InputError("--parameter: give one value for each parameter here.")
    return points[0]
