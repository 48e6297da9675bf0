"""The report: one HTML page that needs no other file."""

import base64
import io
import json
import os
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from liftrom.arrays import describe_point
from liftrom.errors import InputError
from liftrom.report import curves
from liftrom.report.pictures import field_pictures
from liftrom.report.style import COLOURS, kind_of
from liftrom.store.catalog import REPORT, Catalog, read_catalog
from liftrom.store.health import unfinished
from liftrom.store.location import Location, local_path, write_atomically
from liftrom.store.results import ROM_KEYS, Row, comparison, mean_over_parameters, result_rows

TARGETS = (1e-2, 1e-3)


def cheapest(catalog: Catalog, rows: list[Row]) -> list[dict[str, Any]]:
    """For each method and target, the ROM with the least online time whose training error meets it."""
    seconds = {
        tuple(r[key] for key in ROM_KEYS): r["online_seconds"]
        for r in mean_over_parameters(rows)
        if r["regime"] == "train"
    }
    worst: dict[tuple[Any, ...], Row] = {}
    for line in comparison(catalog, rows):
        key = tuple(line[name] for name in ROM_KEYS)
        if line["status"] == "ok" and line["train_error"] is not None:
            other = worst.get(key, line)
            worst[key] = line | {
                name: line[name] and max(line[name], other[name]) for name in ("train_error", "test_error")
            }
    answers = []
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [key for key in worst if key[0] == method]
        for target in TARGETS:
            best = min(
                (key for key in own if worst[key]["train_error"] <= target),
                key=seconds.__getitem__,
                default=None,
            )
            least = min((worst[key]["train_error"] for key in own), default=None)
            answers.append({"method": method, "target": target, "rom": best and worst[best], "least": least})
    return answers


def _figures(catalog: Catalog, rows: list[Row]) -> Iterator[tuple[str, str, str, Figure | None]]:
    at_last = f", for {describe_point(catalog.runs[-1].point)}" if catalog.parameters else ""
    means = "Means over the parameter points. " if catalog.parameters else ""
    yield (
        "error-rank",
        "Error against rank",
        f"{means}No ROM can beat the projection error.",
        curves.error_against_rank(rows),
    )
    yield (
        "error-parameter",
        "Error against the parameters",
        "At the largest rank.",
        curves.error_against_parameters(catalog, rows),
    )
    yield (
        "energy",
        "Energy error over time",
        f"At the largest rank{at_last}.",
        curves.energy_over_time(catalog),
    )
    yield (
        "cost",
        "Efficacy and cost",
        "Offline cost is what a method adds to the cotangent-lift basis.",
        curves.costs(catalog, rows),
    )
    yield "singular-values", "Singular values", "Of each basis's snapshots.", curves.singular_values(catalog)
    yield "fields", "Fields", f"The first method at its largest rank{at_last}.", field_pictures(catalog)


def write_report(
    store: str | os.PathLike[str] | Location, output: Path | None = None, figures: Path | None = None
) -> Path:
    catalog, shown = read_catalog(store), []
    if output is None:
        if not isinstance(catalog.root, Path):
            raise InputError(
                f"output: {catalog.root} is only read, so the report cannot go in it. Give --output."
            )
        output = catalog.root / REPORT
    rows, output = result_rows(catalog), local_path(output, "output")
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"output: {output} must name a file in a folder that exists.")
    if figures:
        local_path(figures, "--figures").mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(
        {"font.size": 10, "figure.constrained_layout.h_pad": 0.1, "figure.constrained_layout.w_pad": 0.1}
    ):
        for name, title, caption, figure in _figures(catalog, rows):
            if figure is None:
                continue
            figure.savefig(image := io.BytesIO(), format="png", dpi=110, pil_kwargs={"compress_level": 3})
            encoded = base64.b64encode(image.getvalue()).decode()
            width = round(90 * figure.get_figwidth())
            shown.append({"title": title, "caption": caption, "png": encoded, "width": width})
            for suffix in ("png", "pdf") if figures else ():
                figure.savefig(f"{figures}/{name}.{suffix}", dpi=200)
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    page = template.render(
        catalog=catalog,
        answers=cheapest(catalog, rows),
        diverged=[
            row
            for row in mean_over_parameters(rows)
            if row["status"] != "ok" and row["field"] == rows[0]["field"]
        ],
        missing=unfinished(catalog),
        figures=shown,
        study=_settings(catalog.study),
        colours=COLOURS,
        kind_of=kind_of,
    )
    write_atomically(output, page.encode(errors="replace"))
    return output


def _settings(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
