"""The figures that compare ROMs. Each is None where the store has nothing to show for it."""

from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from liftrom.report.style import add_legend, finish, kind_of, line_styles, panels
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.restore import finished_array
from liftrom.store.results import Row, mean_over_parameters

_MOST_TIMES = 600


def _draw(axes: Axes, rows: list[Row], x: Any, y: str) -> None:
    for kind, style in line_styles(list(rows)).items():
        own = sorted((row for row in rows if kind_of(row) == kind), key=x)
        axes.plot([x(row) for row in own], [row[y] or np.nan for row in own], **style)
        if diverged := [x(row) for row in own if row["status"] != "ok"]:
            on_top = axes.get_xaxis_transform()
            axes.plot(
                diverged,
                [0.97] * len(diverged),
                "x",
                color=style["color"],
                transform=on_top,
                label=f"{kind}: diverged",
            )


def _against_rank(axes: Axes, rows: list[Row], y: str, label: str, title: str = "") -> None:
    _draw(axes, rows, lambda row: row["rank"], y)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish(axes, "rank r", label, title)


def error_against_rank(rows: list[Row]) -> Figure | None:
    if not (means := mean_over_parameters(rows)):
        return None
    fields, regimes = (list(dict.fromkeys(row[key] for row in means)) for key in ("field", "regime"))
    figure, grid = panels(len(fields), len(regimes))
    for (i, j), axes in np.ndenumerate(grid):
        own = [row for row in means if (row["field"], row["regime"]) == (fields[i], regimes[j])]
        floors = {
            rank: min(r["projection_error"] or np.nan for r in own if r["rank"] == rank)
            for rank in sorted({r["rank"] for r in own})
        }
        axes.plot(
            list(floors),
            list(floors.values()),
            color="0.6",
            linewidth=3,
            alpha=0.6,
            marker="_",
            label="projection error",
        )
        _against_rank(
            axes,
            own,
            "error",
            f"relative error of {fields[i]}",
            {"train": "Training", "test": "Test"}[regimes[j]],
        )
    return add_legend(figure)


def error_against_parameters(catalog: Catalog, rows: list[Row]) -> Figure | None:
    names = [name for name in catalog.parameters if len({run.point[name] for run in catalog.runs}) > 1][:3]
    if not (rows and names):
        return None
    ranks = {kind_of(row): row["rank"] for row in rows}
    training = [r.point for r in catalog.runs if r.train_count]
    chosen = [
        row
        for row in rows
        if (row["rank"], row["field"]) == (ranks[kind_of(row)], rows[0]["field"])
        and (row["regime"] == "train" or row["parameters"] not in training)
    ]
    figure, grid = panels(1, len(names))
    for axes, name in zip(grid[0], names, strict=True):
        means = [
            mean | {"value": value}
            for value in {row["parameters"][name] for row in chosen}
            for mean in mean_over_parameters(
                [row | {"regime": ""} for row in chosen if row["parameters"][name] == value]
            )
        ]
        values = [point[name] for point in training]
        axes.axvspan(min(values), max(values), color="0.92", label="training range")
        _draw(axes, means, lambda row: row["value"], "error")
        finish(axes, name, f"relative error of {rows[0]['field']}")
    return add_legend(figure)


def largest_finished(catalog: Catalog) -> list[tuple[RomEntry, str]]:
    """Each kind of ROM at its largest rank, and the item with its result for the last run."""
    kinds = {}
    for rom in catalog.roms:
        for item, runs in rom.results.items():
            if runs[-1] == len(catalog.runs) - 1 and catalog.item(item).finished:
                kinds[kind_of(asdict(rom))] = rom, item
    return list(kinds.values())


def energy_over_time(catalog: Catalog) -> Figure | None:
    if not (roms := largest_finished(catalog)):
        return None
    run, styles = catalog.runs[-1], line_styles([asdict(rom) for rom, _ in roms])
    times = Timeline(**run.timeline).times
    titles = {"energy": "True energy", "lifted_energy": "Lifted energy"}
    names = [name for name in titles if any(name in catalog.item(item).arrays for _, item in roms)]
    figure, grid = panels(1, len(names))
    windows = np.arange(1, len(times), -(-len(times) // _MOST_TIMES))
    for axes, name in zip(grid[0], names, strict=True):
        for rom, item in roms:
            if name in catalog.item(item).arrays:
                energy = finished_array(catalog, item, name)[-1]
                style = styles[kind_of(asdict(rom))]
                errors = np.fmax.reduceat(
                    np.maximum(abs(energy - energy[0]), np.spacing(abs(energy[0])) / 2), windows
                )
                axes.plot(times[windows], errors, **style | {"marker": None, "linewidth": 1.1})
                if np.isnan(energy[-1]):
                    axes.axvline(
                        times[np.isnan(energy).argmax()],
                        color=style["color"],
                        label=f"{style['label']}: diverged",
                    )
        if 0 < run.train_count < len(times):
            axes.axvline(
                times[run.train_count - 1], color="0.3", linestyle="-.", linewidth=1, label="end of training"
            )
        finish(axes, "time t", "|E(t) − E(0)|", titles[name])
    return add_legend(figure)


def costs(catalog: Catalog, rows: list[Row]) -> Figure | None:
    field = next((row["field"] for row in rows if row["field"] in catalog.judged), None)
    if not (
        means := mean_over_parameters([r for r in rows if (r["regime"], r["field"]) == ("train", field)])
    ):
        return None
    figure, grid = panels(1, 3)
    _against_rank(grid[0, 0], means, "efficacy", "1 / (training error × online seconds)", "Efficacy")
    _against_rank(grid[0, 1], means, "online_seconds", "seconds for one run", "Online cost")
    _against_rank(grid[0, 2], means, "offline_seconds", "processor seconds", "Added offline cost")
    return add_legend(figure)


def singular_values(catalog: Catalog) -> Figure | None:
    items = [item for method in catalog.methods.values() for item in method.bases.values()]
    items = [item for item in items if "singular_values" in catalog.item(item).arrays]
    if not (finished := [item for item in dict.fromkeys(items) if catalog.item(item).finished]):
        return None
    figure, grid = panels(1, 1)
    for item, marker in zip(finished, "osD^v<>PX*hd" * 3, strict=False):
        values = finished_array(catalog, item, "singular_values")[...]
        label = catalog.items[item].replace("**", "^")
        shade = str(0.6 * finished.index(item) / len(finished))  # Greys, since the colours stand for methods.
        label = label if len(label) < 36 else label[:33] + "..."
        grid[0, 0].plot(
            np.arange(len(values)) + 1,
            values / (values[0] or 1),
            marker=marker,
            markersize=4,
            color=shade,
            label=label,
        )
    grid[0, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(grid[0, 0], "mode", "singular value / the first")
    grid[0, 0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.set_figwidth(9.2)
    return figure
