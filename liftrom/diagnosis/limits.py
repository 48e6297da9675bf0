"""What limits a reduced model. The verdict, its warnings and the search for a tolerance all ask here.

The judgement rests on trials at the run where the model is worst: the same model on all sites, its twin of
higher rank, and the same model at half the step. So each piece of advice has been seen to help, or is what
remains when the others have been seen not to.
"""

from dataclasses import dataclass
from math import ceil, inf
from typing import Literal, TypeAlias

from liftrom.arrays import for_point
from liftrom.diagnosis.ranking import Standing
from liftrom.diagnosis.wording import at_later_times
from liftrom.store.catalog import Catalog
from liftrom.store.results import Row, judged_error

Cause: TypeAlias = Literal["rank", "sites", "runs", "times", "step", "snapshots"]
_HELPS, _CLEARLY = 0.6, 3
"""A trial helps if it leaves at most this share of the error. An error is clearly larger at this factor."""
_BOUNDS = {
    "max_rank": "Raise [reduce] max_rank",
    "memory": "A higher rank does not fit the workers' memory, so raise --memory-limit",
    "cost": "A higher rank would cost far more than the full model; [reduce] max_rank allows one even so",
    "snapshots": "The snapshots allow no higher rank, so save more times or add training runs",
    "no gain": "Higher ranks did not lower the error, so try another method or a looser tolerance",
}
"""What may keep a model from growing to its tolerance, and the way past each."""


@dataclass(frozen=True)
class Limit:
    cause: Cause
    row: Row
    """The result that shows it."""


def _cause(catalog: Catalog, model: Standing, row: Row) -> Cause:
    tried, trained = row["judged"], model.training_error(worst=True)
    error, twin = tried["model"], tried.get("twin", inf)
    if catalog.doubts:
        return "snapshots"
    if tried.get("all sites", inf) < _HELPS * error:
        return "sites"
    if row["regime"] == "test" and error > 2 * trained and twin > min(_HELPS * error, 2 * trained):
        return "times" if at_later_times(catalog, row) else "runs"
    # A fault that the twin shares, although the basis would allow far better, is not one of the rank.
    if error > _CLEARLY * tried["projection"] and twin > _HELPS * error:
        if row["fom_seconds"] is None and error > _CLEARLY**2 * tried["projection"]:
            return "snapshots"
        if tried.get("half step", 0) > error / _CLEARLY:
            return "step"
    return "rank"


def limit_of(catalog: Catalog, model: Standing, regime: str | None = None) -> Limit:
    """What limits the model where it is worst, in one regime or in any."""
    row = model.worst(regime)
    assert row
    return Limit(_cause(catalog, model, row), row)


def _higher_rank(catalog: Catalog, model: Standing) -> str:
    if model.rom.bound:
        return _BOUNDS[model.rom.bound]
    if not catalog.tolerance:
        return f"Raise [reduce] ranks to {ceil(1.5 * model.rom.rank)} or more"
    if catalog.ranges and model.error > catalog.tolerance:
        return "Raise [reduce] max_runs, so that the search can go on to a higher one"
    return "A lower [reduce] tolerance would choose a higher one"


def explained(catalog: Catalog, model: Standing, limit: Limit) -> tuple[str, str]:
    """The limit in words, to follow "limited by", and a sentence without its full stop on what to do."""
    row, rom, cause = limit.row, model.rom, limit.cause
    if cause == "sites":
        key = "deim_factors" if rom.method == "spdeim" else "cubature_factors"
        gain = (
            f"more of which lower its error from {judged_error(row):.2g} to {row['judged']['all sites']:.2g}"
        )
        return f"its sites, {gain}", f"Raise [reduce] {key} to {2 * (rom.factor or 4)} or more"
    if cause in ("runs", "times"):
        words = f"the training runs, on which its error is at most {model.training_error(worst=True):.2g}"
        if cause == "times":
            return words, "Raise [time] train_until"
        near = f"Add a training run near that{for_point(row['parameters'])}".replace(" that for ", " ")
        return words, "Raise [reduce] max_runs, or narrow the ranges" if catalog.ranges else near
    if cause == "step":
        words = "its time step, whose error is not quite that of the full model's"
        return words, "Halve [time] step, and double save_every"
    if cause == "snapshots" and catalog.doubts:
        return "its snapshots, which do not fit the study", "Mend what the first warning names"
    if cause == "snapshots":
        words = (
            f"its step or its equation, since the basis alone would allow {row['judged']['projection']:.2g}"
        )
        check = "check that the potential, the grid and the times are your solver's too"
        return words, f"Set [time] step to your solver's step, and {check}"
    return "its rank", _higher_rank(catalog, model)
