"""The figures that compare reduced models by their results. Each is None where it has nothing to show."""

from collections.abc import Callable
from itertools import product

import numpy as np
from matplotlib.axes import Axes

from liftrom.report.findings import Findings
from liftrom.report.kinds import Kind
from liftrom.report.style import Plate, add_legend, finish, logarithmic, panels, whole_numbers
from liftrom.solvers.timeline import Timeline
from liftrom.store.restore import finished_array
from liftrom.store.results import Row, mean_over_parameters

_REGIMES = {"train": "Training", "test": "Test"}
_TRUSTED_WITHIN = 3


def _draw(axes: Axes, kind: Kind, rows: list[Row], x: Callable[[Row], float], y: str, **style: str) -> None:
    if own := sorted(kind.own(rows), key=x):
        axes.plot(list(map(x, own)), [row[y] or np.nan for row in own], **kind.style | style)
    if diverged := [x(row) for row in own if row["status"] != "ok"]:
        crosses = {"marker": "x", "markersize": 7, "linestyle": "", "label": f"{kind.name}: diverged"}
        on_top = axes.get_xaxis_transform()
        axes.plot(diverged, [0.97] * len(diverged), transform=on_top, **kind.style | crosses)


def _against_rank(axes: Axes, found: Findings, rows: list[Row], y: str, label: str, title: str) -> None:
    for kind in found.kinds:
        _draw(axes, kind, rows, lambda row: row["rank"], y)
    whole_numbers(axes)
    finish(axes, "rank r", label, title)


def has_several_ranks(found: Findings) -> bool:
    return any(len({row["rank"] for row in kind.own(found.means)}) > 1 for kind in found.kinds)


def draw_tolerance(axes: Axes, found: Findings) -> None:
    if found.catalog.tolerance:
        axes.axhline(found.catalog.tolerance, color="0.2", linestyle=":", linewidth=1, label="tolerance")


def full_model(found: Findings) -> str:
    return f"full model with the {Timeline(**found.catalog.runs[0].timeline).scheme} scheme"


def error_against_rank(found: Findings) -> Plate | None:
    if not has_several_ranks(found):
        return None
    fields = list(dict.fromkeys(row["field"] for row in found.means))
    regimes = [regime for regime in _REGIMES if any(row["regime"] == regime for row in found.means)]
    figure, grid = panels(len(fields) * len(regimes), 2)
    for axes, (field, regime) in zip(grid, product(fields, regimes), strict=True):
        own = [row for row in found.means if (row["field"], row["regime"]) == (field, regime)]
        ranks = sorted({row["rank"] for row in own})
        floors = [min(row["projection_error"] or np.nan for row in own if row["rank"] == r) for r in ranks]
        axes.plot(ranks, floors, color="0.75", linewidth=4, label="projection error")
        draw_tolerance(axes, found)
        _against_rank(axes, found, own, "error", f"{found.measure} of {field}", _REGIMES[regime])
    means = "Means over the parameter points. " if found.varied else ""
    caption = f"{means}No reduced model can beat the projection error."
    return Plate("error-rank", "Error against rank", caption, add_legend(figure))


def error_against_parameters(found: Findings) -> Plate | None:
    if not (found.judged and (names := found.varied[:6])):
        return None
    training = [run.point for run in found.catalog.runs if run.train_count]
    figure, grid = panels(len(names))
    for axes, name in zip(grid, names, strict=True):
        values = [point[name] for point in training]
        axes.axvspan(min(values), max(values), color="0.92", label="training range")
        for kind in found.kinds:
            own, worst = kind.own(found.judged), dict[str, Row]()
            rank = max((row["rank"] for row in own), default=0)
            for row in sorted(own, key=lambda row: np.inf if row["error"] is None else row["error"]):
                if row["rank"] == rank and (row["regime"] == "train" or row["parameters"] not in training):
                    worst[str(row["parameters"])] = row
            rows = [row | {"value": row["parameters"][name]} for row in worst.values()]
            seen, unseen = ([row for row in rows if row["regime"] == regime] for regime in _REGIMES)
            joined = {} if len(found.varied) == 1 else {"linestyle": ""}
            _draw(axes, kind, seen, lambda row: row["value"], "error", **joined)
            hollow = {"linestyle": "", "markerfacecolor": "white", "markersize": "7", "label": ""}
            _draw(axes, kind, unseen, lambda row: row["value"], "error", **hollow)
        draw_tolerance(axes, found)
        finish(axes, name, found.measure)
    caption = (
        "Each run at the largest rank, by its worst field. Hollow marks are runs that no basis has seen."
    )
    return Plate("error-parameter", "Error against the parameters", caption, add_legend(figure))


def estimate_against_error(found: Findings) -> Plate | None:
    rows = [row for row in found.judged if row["error_estimate"] and row["motion_error"]]
    if len(rows) < 3:
        return None
    figure, (axes,) = panels(1)
    both = np.array([(row["motion_error"], row["error_estimate"]) for row in rows])
    ends = np.array([both.min() / 1.5, both.max() * 1.5])
    band = f"within a factor of {_TRUSTED_WITHIN}"
    axes.fill_between(ends, ends / _TRUSTED_WITHIN, ends * _TRUSTED_WITHIN, color="0.92", label=band)
    axes.plot(ends, ends, color="0.6", linewidth=1)
    for kind, regime in product(found.kinds, _REGIMES):
        hollow = {"markerfacecolor": "none", "markersize": "7", "label": ""} if regime == "test" else {}
        own = [row for row in rows if row["regime"] == regime]
        _draw(axes, kind, own, lambda row: row["motion_error"], "error_estimate", linestyle="", **hollow)
    logarithmic(axes, "x")
    finish(axes, "true motion error", "estimate")
    within = np.sum(abs(np.log(both[:, 1] / both[:, 0])) <= np.log(_TRUSTED_WITHIN))
    caption = (
        f"Every prediction comes with this estimate, which needs no full run and is no bound. "
        f"Here {within} of {len(rows)} lie {band}. Hollow marks are data that no basis has seen."
    )
    return Plate("estimate", "The estimate against the true error", caption, add_legend(figure))


def costs(found: Findings) -> Plate | None:
    field = next((row["field"] for row in found.judged), None)
    means = mean_over_parameters([r for r in found.judged if (r["regime"], r["field"]) == ("train", field)])
    if not (means and has_several_ranks(found)):
        return None
    figure, grid = panels(3)
    if seconds := means[0]["fom_seconds"]:
        ranks = [row["rank"] for row in means]
        grid[0].plot([min(ranks), max(ranks)], [seconds] * 2, color="0.2", label=full_model(found))
    _against_rank(grid[0], found, means, "online_seconds", "seconds for one run", "Online cost")
    _against_rank(grid[1], found, means, "offline_seconds", "processor seconds", "Added offline cost")
    _against_rank(grid[2], found, means, "efficacy", "1 / (error × online seconds)", "Efficacy")
    caption = (
        "Offline cost is what a method adds to the runs and their basis. "
        f"Efficacy is the paper's, from the training error relative to the whole of {field}."
    )
    return Plate("cost", "Cost and efficacy", caption, add_legend(figure))


def singular_values(found: Findings) -> Plate | None:
    catalog = found.catalog
    bases = dict.fromkeys(item for method in catalog.methods.values() for item in method.bases.values())
    items = [i for i in bases if catalog.item(i).finished and "singular_values" in catalog.item(i).arrays]
    if not items:
        return None
    figure, (axes,) = panels(1)
    most = max((2 * rom.rank for rom in catalog.roms), default=None)  # A search keeps far more.
    for index, item in enumerate(items):
        values = finished_array(catalog, item, "singular_values")[:most]
        axes.plot(
            np.arange(len(values)) + 1,
            values / (values[0] or 1),
            marker="osD^v<>PX*hd"[index % 12],
            markersize=3,
            linewidth=1,
            color=str(0.7 * index / len(items)),  # Greys, since the colours stand for methods.
            label=catalog.items[item].replace("**", "^"),
        )
    whole_numbers(axes)
    finish(axes, "mode", "singular value / the first")
    caption = "Of each basis's snapshots. The faster they fall, the fewer modes a model needs."
    return Plate("singular-values", "Singular values", caption, add_legend(figure))
