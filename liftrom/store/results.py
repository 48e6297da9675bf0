"""The results of a study's finished items, as rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from math import inf, isclose
from statistics import fmean
from typing import Any

from liftrom.errors import InputError
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.yardsticks import yardstick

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


def _mean(rows: Collection[Row], key: str) -> float | None:
    """The mean over the rows that have a value. It is None if any diverged, which a mean must not hide."""
    values = [row[key] for row in rows if row[key] is not None]
    hidden = len(values) < len(rows) and any(row["status"] != "ok" for row in rows)
    return fmean(values) if values and not hidden else None


def largest_motions(rows: Iterable[Row]) -> dict[str, float]:
    """For each field, the root mean square of the motion of the training run that moves most."""
    largest = defaultdict[str, float](float)
    for row in rows:
        if row["regime"] == "train" and row.get("sizes"):
            largest[row["field"]] = max(largest[row["field"]], row["sizes"][1])
    return dict(largest)


def _judged(row: Row, largest: float) -> dict[str, float]:
    """Each of the row's distances over its yardstick. That of a model which diverged is infinite."""
    if "distances" not in row:  # Formats 1 and 2 kept only the relative errors.
        own = ("motion_error", "motion_projection_error") if row.get("motion_error") is not None else None
        distances, size = map(row.get, own or ("error", "projection_error")), 1.0
        row = {"distances": dict(zip(("model", "projection"), distances, strict=True))}
    else:
        whole, motion = row["sizes"]
        size = yardstick(whole, motion, largest)
    return {
        name: inf if own is None or (own and not size) else own and own / size
        for name, own in row["distances"].items()
    }


def rom_rows(catalog: Catalog, rom: RomEntry, seconds: dict[str, float | None] | None = None) -> list[Row]:
    """One model's rows. Beside the COLUMNS, each has its `run`, its `sizes` and the errors as `judged`.

    `seconds` remembers the items' costs from one call to the next.
    """
    known = {} if seconds is None else seconds

    def cost(name: str) -> float | None:
        if name not in known:
            known[name] = catalog.item(name).facts["seconds"] if catalog.item(name).finished else None
        return known[name]

    measured = [
        row | {"run": runs[row["point"]]}
        for name, runs in rom.results.items()
        if catalog.item(name).finished
        for row in catalog.item(name).facts["rows"]
    ]
    training: dict[str, dict[int, Row]] = defaultdict(dict)
    for row in measured:
        if row["regime"] == "train":
            training[row["field"]][row["run"]] = row
    typical = {field: {"error": _mean(rows.values(), "error")} for field, rows in training.items()}
    shared, largest = {key: getattr(rom, key) for key in ROM_KEYS}, largest_motions(measured)
    shared["offline_seconds"] = sum(cost(name) or 0.0 for name in rom.offline)
    rows = []
    for row in measured:
        run, field = catalog.runs[row["run"]], row["field"]
        error = training[field].get(row["run"], typical.get(field, {})).get("error")
        own = {
            "parameters": run.point,
            "fom_seconds": cost(run.item),
            "efficacy": 1 / (error * row["online_seconds"]) if error and row["status"] == "ok" else None,
            "judged": _judged(row, largest.get(field, 0.0)),
        }
        values = row | shared | own
        rows.append({column: values.get(column) for column in (*COLUMNS, "run", "sizes", "judged")})
    return rows


def result_rows(catalog: Catalog) -> list[Row]:
    """The rows of all models, as users see them."""
    seconds: dict[str, float | None] = {}
    rows = (row for rom in catalog.roms for row in rom_rows(catalog, rom, seconds))
    return [{column: row[column] for column in COLUMNS} for row in rows]


def appraisal_of(catalog: Catalog, rom: RomEntry) -> dict[str, Any]:
    """The facts of a model's whole calls and of its outputs' errors; empty until they are measured."""
    return catalog.item(rom.appraisal).facts if rom.appraisal and catalog.item(rom.appraisal).finished else {}


def speed_up(appraisal: Mapping[str, Any], call: str = "batch") -> float | None:
    """How many times as fast as a full run a point of a `batch` is, or a `single` prediction."""
    own, full = appraisal.get("seconds", {}).get(call), appraisal.get("full_seconds", {}).get(call)
    return full / own if full and own else None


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
        measures = {key: _mean(group, key) for key in MEASURES}
        means.append(group[0] | measures | status | {"parameters": {}})
    return means


def judged_error(row: Row) -> float:
    """The error by which one of `rom_rows` is judged: `motion_error`, unless its run is nearly at rest."""
    return float(row["judged"]["model"])


def comparison(catalog: Catalog, rows: list[Row]) -> list[Row]:
    """One line for each ROM and judged field, with the means over the parameter points."""
    lines: dict[tuple[Any, ...], Row] = {}
    speed_ups = {
        tuple(getattr(rom, key) for key in ROM_KEYS): speed_up(appraisal_of(catalog, rom))
        for rom in catalog.roms
        if any(row["method"] == rom.method and row["rank"] == rom.rank for row in rows)
    }
    for row in mean_over_parameters([row for row in rows if row["field"] in catalog.judged]):
        key = {name: row[name] for name in (*ROM_KEYS, "field")}
        errors = (f"{regime}_{name}" for name in ("motion_error", "error") for regime in ("train", "test"))
        blank = dict.fromkeys((*errors, "energy_error", "lifted_energy_drift", "speed_up"))
        line = lines.setdefault(tuple(key.values()), key | blank | {"status": "ok"})
        line |= {f"{row['regime']}_{name}": row[name] for name in ("motion_error", "error")}
        for name in ("energy_error", "lifted_energy_drift"):
            line[name] = max((value for value in (line[name], row[name]) if value is not None), default=None)
        if row["regime"] == "train" and row["status"] == "ok":
            line["speed_up"] = speed_ups.get(tuple(row[name] for name in ROM_KEYS))
        if row["status"] != "ok":
            line["status"] = row["status"]
    return list(lines.values())
