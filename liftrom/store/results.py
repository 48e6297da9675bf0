"""The results of a study's finished items, as rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from math import inf, isclose
from statistics import fmean
from typing import Any

from liftrom.errors import InputError
from liftrom.store.catalog import Catalog, RomEntry

Row = dict[str, Any]
ROM_KEYS = ("method", "integrator", "rank", "deim_points")
_FIRST_MEASURES = (
    "error",
    "projection_error",
    "energy_error",
    "lifted_energy_drift",
    "online_seconds",
    "fom_seconds",
    "offline_seconds",
    "efficacy",
)
_LATER_MEASURES = ("motion_error", "motion_projection_error", "error_estimate", "mass_error")
"""Last among the columns, so that those of format 1 keep their places."""
MEASURES = (*_FIRST_MEASURES, *_LATER_MEASURES)
COLUMNS = (
    *ROM_KEYS,
    "parameters",
    "regime",
    "field",
    *_FIRST_MEASURES,
    "status",
    "diverged_at",
    *_LATER_MEASURES,
)


def _mean(values: Iterable[float | None]) -> float | None:
    """None, if any is: a mean must not hide the point that diverged."""
    listed = list(values)
    return None if not listed or None in listed else fmean(value or 0.0 for value in listed)


def rom_rows(catalog: Catalog, rom: RomEntry, seconds: dict[str, float | None] | None = None) -> list[Row]:
    """`seconds` remembers the items' costs from one call to the next."""
    known = {} if seconds is None else seconds

    def cost(name: str) -> float | None:
        if name not in known:
            known[name] = catalog.item(name).facts["seconds"] if catalog.item(name).finished else None
        return known[name]

    measured = [
        (runs[row["point"]], row)
        for name, runs in rom.results.items()
        if catalog.item(name).finished
        for row in catalog.item(name).facts["rows"]
    ]
    training: dict[str, dict[int, float | None]] = defaultdict(dict)
    for run, row in measured:
        if row["regime"] == "train":
            training[row["field"]][run] = row["error"]
    typical = {field: _mean(errors.values()) for field, errors in training.items()}
    shared = {key: getattr(rom, key) for key in ROM_KEYS}
    shared["offline_seconds"] = sum(cost(name) or 0.0 for name in rom.offline)
    rows = []
    for run, row in measured:
        error = training[row["field"]].get(run, typical.get(row["field"]))
        values = (
            row
            | shared
            | {
                "parameters": catalog.runs[run].point,
                "fom_seconds": cost(catalog.runs[run].item),
                "efficacy": 1 / (error * row["online_seconds"]) if error and row["status"] == "ok" else None,
            }
        )
        rows.append({column: values.get(column) for column in COLUMNS})
    return rows


def result_rows(catalog: Catalog) -> list[Row]:
    seconds: dict[str, float | None] = {}
    return [row for rom in catalog.roms for row in rom_rows(catalog, rom, seconds)]


def matches(point: Mapping[str, float], wanted: Mapping[str, float]) -> bool:
    if unknown := sorted(wanted.keys() - point.keys()):
        raise InputError(
            f"{unknown[0]} is not a parameter of this study. It has {', '.join(point) or 'none'}."
        )
    return all(isclose(point[name], value, rel_tol=1e-9) for name, value in wanted.items())


def select(rows: list[Row], parameters: Mapping[str, float], **wanted: Collection[Any] | None) -> list[Row]:
    """The rows at these parameter values that have, under each other key, one of its wanted values."""
    for key, values in wanted.items():
        present = list(dict.fromkeys(row[key] for row in rows))
        if rows and (absent := [value for value in values or () if value not in present]):
            raise InputError(f"{key}: no result has {absent[0]}. There are {', '.join(map(str, present))}.")
    chosen = [row for row in rows if all(not values or row[key] in values for key, values in wanted.items())]
    return [row for row in chosen if matches(row["parameters"], parameters)]


def mean_over_parameters(rows: list[Row]) -> list[Row]:
    groups: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in (*ROM_KEYS, "regime", "field"))].append(row)
    means = []
    for group in groups.values():
        diverged = [row["diverged_at"] for row in group if row["status"] != "ok"]
        status = {"status": "diverged" if diverged else "ok", "diverged_at": min(diverged, default=None)}
        measures = {key: _mean(row[key] for row in group) for key in MEASURES}
        means.append(group[0] | measures | status | {"parameters": {}})
    return means


def judged_error(row: Row) -> float:
    """The motion error or, for a run at rest, the plain one. Infinite if the ROM diverged."""
    return next((row[key] for key in ("motion_error", "error") if row[key] is not None), inf)


def training_error(catalog: Catalog, rows: list[Row]) -> float:
    """Of one ROM: the mean over the training points, for the worst of the judged fields."""
    fields = (
        [row for row in rows if (row["regime"], row["field"]) == ("train", name)] for name in catalog.judged
    )
    return max((fmean(map(judged_error, own)) for own in fields if own), default=inf)


def comparison(catalog: Catalog, rows: list[Row]) -> list[Row]:
    """One line for each ROM and judged field, with the means over the parameter points."""
    lines: dict[tuple[Any, ...], Row] = {}
    for row in mean_over_parameters([row for row in rows if row["field"] in catalog.judged]):
        key = {name: row[name] for name in (*ROM_KEYS, "field")}
        errors = (f"{regime}_{name}" for name in ("motion_error", "error") for regime in ("train", "test"))
        blank = dict.fromkeys((*errors, "energy_error", "lifted_energy_drift", "speed_up"))
        line = lines.setdefault(tuple(key.values()), key | blank | {"status": "ok"})
        line |= {f"{row['regime']}_{name}": row[name] for name in ("motion_error", "error")}
        for name in ("energy_error", "lifted_energy_drift"):
            line[name] = max((value for value in (line[name], row[name]) if value is not None), default=None)
        if row["regime"] == "train" and row["fom_seconds"] and row["status"] == "ok":
            line["speed_up"] = row["fom_seconds"] / row["online_seconds"]
        if row["status"] != "ok":
            line["status"] = row["status"]
    return list(lines.values())
