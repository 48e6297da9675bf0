"""The report: one HTML page that needs no other file."""

import base64
import io
import json
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave

from liftrom.errors import InputError
from liftrom.report import curves, histories
from liftrom.report.findings import Findings
from liftrom.report.kinds import colour_of
from liftrom.report.outputs import output_plates
from liftrom.report.pictures import field_pictures
from liftrom.report.search import search_rounds
from liftrom.report.style import SETTINGS, Plate
from liftrom.report.windows import window_ranks
from liftrom.store.catalog import REPORT, read_catalog
from liftrom.store.declared import reading
from liftrom.store.health import unfinished
from liftrom.store.location import Location, local_path, write_atomically
from liftrom.store.results import Row, comparison

TARGETS = (1e-2, 1e-3)
_DOTS_PER_INCH, _SHOWN_PER_INCH = 110, 90


def _models(found: Findings, method: str) -> Iterator[Row]:
    """A method's models that stayed finite, each with the errors of its worst field."""
    for kind in (kind for kind in found.kinds if kind.roms[0].method == method):
        for rank in (rom.rank for rom in kind.roms):
            rows = [row for row in kind.own(found.judged) if row["rank"] == rank]
            lines = comparison(found.catalog, rows)
            if lines and all(line["status"] == "ok" and line["train_error"] is not None for line in lines):
                worst = {
                    key: lines[0][key] and max(line[key] or 0 for line in lines)
                    for key in ("train_error", "test_error")
                }
                seconds = np.mean([row["online_seconds"] for row in rows])
                yield lines[0] | worst | {"name": kind.name, "seconds": seconds}


def cheapest(found: Findings) -> Iterator[dict[str, Any]]:
    """For each method and target, the quickest model whose training error meets it, or else the best."""
    for method in dict.fromkeys(row["method"] for row in found.rows):
        models = list(_models(found, method))
        best = min(models, key=lambda model: model["train_error"], default=None)
        answers = {}  # A model that meets two targets is listed for the harder.
        for target in [found.catalog.tolerance] if found.catalog.tolerance else TARGETS:
            good = [model for model in models if model["train_error"] <= target]
            rom = min(good, key=lambda model: model["seconds"], default=best)
            answers[id(rom), bool(good)] = {"method": method, "target": target, "rom": rom, "met": bool(good)}
            if not good:
                break
        yield from answers.values()


def _plates(found: Findings) -> Iterator[Plate | None]:
    yield from output_plates(found)
    yield from field_pictures(found)
    for draw in (
        search_rounds,
        window_ranks,
        curves.error_against_rank,
        histories.error_over_time,
        curves.error_against_parameters,
        curves.estimate_against_error,
        histories.energy_over_time,
        curves.costs,
        curves.singular_values,
    ):
        yield draw(found)


def _png(pixels: Any) -> str:
    imsave(image := io.BytesIO(), pixels, format="png", origin="upper", pil_kwargs={"compress_level": 2})
    return base64.b64encode(image.getvalue()).decode()


def _embedded(plate: Plate, folder: Path | None, packer: Executor) -> dict[str, Any]:
    """A plate as the page shows it. The packer compresses its picture while the next one is drawn."""
    for suffix in ("png", "pdf") if folder else ():
        plate.figure.savefig(f"{folder}/{plate.name}.{suffix}", dpi=200)
    plate.figure.set_dpi(_DOTS_PER_INCH)
    (canvas := FigureCanvasAgg(plate.figure)).draw()
    return {
        "title": plate.title,
        "caption": plate.caption,
        "width": round(_SHOWN_PER_INCH * plate.figure.get_figwidth()),
        "png": packer.submit(_png, canvas.buffer_rgba()),
    }


def write_report(
    store: str | os.PathLike[str] | Location, output: Path | None = None, figures: Path | None = None
) -> Path:
    catalog = read_catalog(store)
    if output is None:
        if not isinstance(catalog.root, Path):
            raise InputError(
                f"output: {catalog.root} is only read, so the report cannot go in it. Give --output."
            )
        output = catalog.root / REPORT
    output = local_path(output, "output")
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"output: {output} must name a file in a folder that exists.")
    if figures:
        local_path(figures, "--figures").mkdir(parents=True, exist_ok=True)
    with reading(catalog.root):
        page = _page(Findings(catalog), figures)
    write_atomically(output, page.encode(errors="replace"))
    return output


def _page(found: Findings, figures: Path | None) -> str:
    catalog = found.catalog
    with matplotlib.rc_context(SETTINGS), np.errstate(all="ignore"), ThreadPoolExecutor(1) as packer:
        shown = [_embedded(plate, figures, packer) for plate in _plates(found) if plate]
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    return template.render(
        catalog=catalog,
        found=found,
        answers=list(cheapest(found)),
        full_model=found.rows and curves.full_model(found),
        diverged=dict.fromkeys(
            (kind.name, row["rank"], row["regime"], row["diverged_at"])
            for kind in found.kinds
            for row in kind.own(found.means)
            if row["status"] != "ok"
        ),
        missing=unfinished(catalog),
        figures=[plate | {"png": plate["png"].result()} for plate in shown],
        study=_settings(catalog.study),
        colour_of=colour_of,
    )


def _settings(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
