"""How each reduced model of a store stands, and which one to use."""

from dataclasses import dataclass, field
from math import inf
from statistics import fmean
from typing import Any

from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.results import Row, appraisal_of, judged_error, rom_rows, speed_up
from liftrom.yardsticks import POOR

WORTHWHILE = 2
"""Below this speed-up, the gain is within the noise of timing, and the training eats it."""
_AS_GOOD = 2


@dataclass(frozen=True)
class Standing:
    """One reduced model's errors on the study's runs, and its costs."""

    rom: RomEntry
    rows: list[Row]
    """The rows of the judged fields."""
    appraisal: dict[str, Any] = field(default_factory=dict)

    def worst(self, regime: str | None = None) -> Row | None:
        rows = (row for row in self.rows if regime in (None, row["regime"]))
        return max(rows, key=judged_error, default=None)

    @property
    def error(self) -> float:
        """The worst error of all, which is infinite if the model diverged."""
        return max(map(judged_error, self.rows))

    def training_error(self, worst: bool = False) -> float:
        """The training runs' mean error, or with `worst` their largest, in the field where it is highest."""
        trained = [row for row in self.rows if row["regime"] == "train"]
        errors = (
            [judged_error(row) for row in trained if row["field"] == name]
            for name in {row["field"] for row in trained}
        )
        return max(map(max if worst else fmean, errors), default=inf)

    def misses(self, catalog: Catalog) -> list[str]:
        """The regimes in which it is above the tolerance, or else poor.

        With listed runs a tolerance is for the mean over the training runs, and for each unseen one.
        """
        each, unseen = not catalog.tolerance or bool(catalog.ranges), self.worst("test")
        errors = {"train": self.training_error(worst=each), "test": judged_error(unseen) if unseen else 0.0}
        return [regime for regime, error in errors.items() if error > (catalog.tolerance or POOR)]

    def seconds(self, key: str) -> float | None:
        """The mean of one of the times of stepping, over the training points."""
        values = [row[key] for row in self.rows if row["regime"] == "train"]
        return fmean(values) if values and None not in values else None

    @property
    def stepping_speed_up(self) -> float | None:
        full, own = self.seconds("fom_seconds"), self.seconds("online_seconds")
        return full / own if full and own and self.error < inf else None

    @property
    def speed_up(self) -> float | None:
        """The speed-up over a full run of one point in a batch, with its estimate and its outputs."""
        return speed_up(self.appraisal) if self.error < inf else None

    @property
    def pays(self) -> bool:
        """Whether it is clearly quicker than the full model, as far as the store can tell."""
        return (self.speed_up or self.stepping_speed_up or inf) >= WORTHWHILE


def standing_of(catalog: Catalog, rom: RomEntry, seconds: dict[str, float | None] | None = None) -> Standing:
    rows = [row for row in rom_rows(catalog, rom, seconds) if row["field"] in catalog.judged]
    return Standing(rom, rows, appraisal_of(catalog, rom))


def standings(catalog: Catalog) -> list[Standing]:
    """The standing of each model whose results are all finished."""
    seconds: dict[str, float | None] = {}
    finished = (rom for rom in catalog.roms if all(catalog.item(name).finished for name in rom.results))
    return [model for rom in finished if (model := standing_of(catalog, rom, seconds)).rows]


def best(catalog: Catalog, models: list[Standing]) -> Standing | None:
    """The quickest model that meets the tolerance or, failing that, is nearly as accurate as any.

    One that is no quicker than the full model counts only if no quicker one is good enough.
    """
    sound = [model for model in models if model.error < inf]
    good = [model for model in sound if not model.misses(catalog)]
    pool = [model for model in good if model.pays] or good or sound
    if not (good and catalog.tolerance):
        least = min((model.error for model in pool), default=0.0)
        pool = [model for model in pool if model.error <= _AS_GOOD * least]
    if all(model.appraisal for model in pool):
        return min(pool, key=lambda model: model.appraisal["seconds"]["batch"], default=None)
    return min(pool, key=lambda model: model.seconds("online_seconds") or 0)


def passed_over(catalog: Catalog, models: list[Standing], chosen: Standing) -> Standing | None:
    """A far more accurate model that `best` left out for its speed, where no tolerance says what will do."""
    closest = min(models, key=lambda model: model.error)
    return closest if not catalog.tolerance and _AS_GOOD * closest.error < chosen.error else None
