"""How each reduced model of a store stands, and which one to use."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from statistics import fmean
from typing import Any

from liftrom.arrays import for_point
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.results import Row, judged_error, rom_rows

POOR = 0.1
"""An error above this gets a warning, where the study has no tolerance."""
WORTHWHILE = 2
"""Below this speed-up, the estimate's twin and the training eat the gain."""
_AS_GOOD = 2


@dataclass(frozen=True)
class Standing:
    rom: RomEntry
    rows: list[Row]
    """Of the judged fields."""

    def worst(self, regime: str | None = None) -> Row | None:
        return max(
            (row for row in self.rows if regime in (None, row["regime"])), key=judged_error, default=None
        )

    @property
    def error(self) -> float:
        """The worst of all, and infinite if it diverged."""
        return max(map(judged_error, self.rows))

    def seconds(self, key: str) -> float | None:
        """The mean over the training points."""
        values = [row[key] for row in self.rows if row["regime"] == "train"]
        return fmean(values) if values and None not in values else None

    @property
    def speed_up(self) -> float | None:
        full, own = self.seconds("fom_seconds"), self.seconds("online_seconds")
        return full / own if full and own and self.error < inf else None


def standings(catalog: Catalog) -> list[Standing]:
    """Of the models whose results are all there."""
    seconds: dict[str, float | None] = {}
    return [
        Standing(rom, rows)
        for rom in catalog.roms
        if all(catalog.item(name).finished for name in rom.results)
        and (rows := [row for row in rom_rows(catalog, rom, seconds) if row["field"] in catalog.judged])
    ]


def best(catalog: Catalog, models: list[Standing]) -> Standing | None:
    """The quickest that meets the tolerance or, failing that, is nearly as accurate as any.

    One that is no quicker than the full model counts only if no quicker one is good enough.
    """
    sound = [model for model in models if model.error < inf]
    good = [model for model in sound if model.error <= (catalog.tolerance or POOR)]
    pool = [model for model in good if (model.speed_up or inf) >= WORTHWHILE] or good or sound
    if not (good and catalog.tolerance):
        least = min((model.error for model in pool), default=0.0)
        pool = [model for model in pool if model.error <= _AS_GOOD * least]
    return min(pool, key=lambda model: model.seconds("online_seconds") or 0, default=None)


def passed_over(catalog: Catalog, models: list[Standing], chosen: Standing) -> Standing | None:
    """A far more accurate model that `best` left out for its speed, where no tolerance says what will do."""
    closest = min(models, key=lambda model: model.error)
    return closest if not catalog.tolerance and _AS_GOOD * closest.error < chosen.error else None


def at_later_times(catalog: Catalog, row: Row) -> bool:
    """Whether a test row continues a training run."""
    regimes = {run.regime for run in catalog.runs if run.point == row["parameters"]}
    return row["regime"] == "test" and "test" not in regimes


def place_of(catalog: Catalog, row: Row) -> str:
    """The end of a sentence."""
    return for_point(row["parameters"]) + " after the training time" * at_later_times(catalog, row)


def checked(catalog: Catalog) -> dict[str, Any]:
    """The facts of all the checks of the full model. Their lists are joined."""
    facts: dict[str, Any] = {}
    for item in catalog.finished("checks"):
        facts |= {key: facts.get(key, []) + v if isinstance(v, list) else v for key, v in item.facts.items()}
    return facts


def listed(parts: Iterable[str], most: int = 6) -> str:
    shown = list(parts)
    return "; ".join(shown[:most]) + f"; and {len(shown) - most} more" * (len(shown) > most)
