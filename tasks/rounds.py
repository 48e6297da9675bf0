"""Choosing the runs and the rank for parameter ranges, a round at a time.

A round builds a model from the runs so far, and estimates its error all over the ranges. Its item then
holds the next round's state: a higher rank, more training runs where the estimate is worst, or fresh runs
that no basis has seen. Only those can end the search.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from liftrom.arrays import Array, columns_of, spans
from liftrom.prediction.batches import Request
from liftrom.reduction.measures import finite
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.items import Item, digest
from liftrom.store.packing import pack
from liftrom.store.restore import read_trained
from liftrom.store.results import judged_error, rom_rows
from liftrom.study.problem import RunSpec
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.reductions import Reductions

_SURVEYED, _MOST_CORNERS, _FRESH = 256, 64, 4
_LEAST_MARGIN = 1 / 40
_ON_TRAINING, _ON_SURVEY = 0.5, 0.7
"""Shares of the tolerance that the training errors, and the estimates, are to stay below."""
Points = list[dict[str, float]]


@dataclass(frozen=True)
class State:
    train: Points
    fresh: Points
    margin: float = 0.25
    """The rank is the least whose worst projection error is below this share of the tolerance."""
    caution: float = 1.0
    """How far the true errors of fresh runs have exceeded their estimates."""
    ended_by: str | None = None
    """tolerance, max_runs, max_rank, or step: where a higher rank no longer lowers the training error."""


@dataclass(frozen=True)
class _Limits:
    tolerance: float
    runs: int
    rank: int
    workers: int
    seed: int


def _survey(catalog: Catalog, rom: RomEntry, state: State, seed: int) -> tuple[Points, Array]:
    """The corners and a Sobol sequence, without the points that have a run, and each one's estimate."""
    from scipy.stats import qmc

    ranges = catalog.ranges
    corners = list(product(*ranges.values())) if 2 ** len(ranges) <= _MOST_CORNERS else []
    low, high = np.transpose(list(ranges.values()))
    inside = low + (high - low) * qmc.Sobol(len(ranges), seed=seed).random(_SURVEYED)
    # Rounded, so that a user can name the point.
    digits = 5 - np.floor(np.log10(high - low)).astype(int)
    inside = np.clip(
        [[round(x, n) for x, n in zip(row, digits.tolist(), strict=True)] for row in inside.tolist()],
        low,
        high,
    )
    points = [state.train[0] | dict(zip(ranges, row, strict=True)) for row in [*inside.tolist(), *corners]]
    points = [point for point in points if point not in state.train + state.fresh]
    request = Request(**vars(read_trained(catalog, rom).in_memory()), points=points)
    parts = [request.run(points[some])[1]["error_estimate"] for some in spans(len(points), request.batch)]
    return points, np.nan_to_num(np.concatenate(parts), posinf=1e9)


def _worst(points: Points, estimates: Array, count: int, catalog: Catalog) -> Points:
    """Each one damps the estimates around it, as its run will."""
    columns = columns_of(points)
    places = np.transpose(
        [(columns[name] - low) / (high - low) for name, (low, high) in catalog.ranges.items()]
    )
    scores, chosen = estimates + 1e-300, list[int]()
    for _ in range(count):
        chosen.append(int(scores.argmax()))
        scores = scores * np.minimum(1, 2 * np.linalg.norm(places - places[chosen[-1]], axis=1))
    return [points[index] for index in dict.fromkeys(chosen)]


def _conclude(catalog: Catalog, rom: RomEntry, state: State, limits: _Limits, item: Item, label: str) -> None:
    item.begin(label)
    rows = [row for row in rom_rows(catalog, rom) if row["field"] in catalog.judged]
    training = max(judged_error(row) for row in rows if row["regime"] == "train")
    unseen = [row for row in rows if row["parameters"] in state.fresh]
    tolerance, fresh_count = limits.tolerance, min(_FRESH, max(1, limits.runs // 3))
    room = limits.runs - len(state.train) - len(state.fresh) - fresh_count
    may_rise = (
        rom.rank < min(limits.rank, sum(run.train_count for run in catalog.runs))
        and state.margin > _LEAST_MARGIN
    )
    stuck = (
        None if training <= tolerance or may_rise else "step" if state.margin <= _LEAST_MARGIN else "max_rank"
    )
    stuck = (
        None if stuck == "max_rank" and rom.rank < limits.rank else stuck
    )  # More snapshots allow more modes.
    facts: dict[str, Any] = {"rank": rom.rank, "training_error": finite(training)}
    if training > _ON_TRAINING * tolerance and may_rise and not unseen:
        item.finish(next=asdict(replace(state, margin=state.margin / 2)), **facts)
        return
    points, estimates = _survey(catalog, rom, state, limits.seed + len(state.train))
    facts |= {"estimate": float(estimates.max()), "estimate_at": points[int(estimates.argmax())]}
    if unseen:
        error = max(map(judged_error, unseen))
        ended_by = (
            "tolerance" if max(error, training) <= tolerance else stuck or ("max_runs" if room < 0 else None)
        )
        caution = min(
            4.0, max(state.caution, error / max(max(row["error_estimate"] or 0 for row in unseen), 1e-300))
        )
        after = (
            replace(state, ended_by=ended_by)
            if ended_by
            else State(state.train + state.fresh, [], state.margin, caution)
        )
    elif (
        stuck
        or room <= 0
        or state.caution * estimates.max() <= max(_ON_SURVEY * tolerance, min(1.2 * training, tolerance))
    ):
        worst = _worst(points, estimates, math.ceil(fresh_count / 2), catalog)
        after = replace(
            state, fresh=(worst + [point for point in points if point not in worst])[:fresh_count]
        )
    else:
        after = replace(
            state,
            train=state.train + _worst(points, estimates, min(limits.workers, math.ceil(room / 2)), catalog),
        )
    item.finish(next=asdict(after), **facts)


class Search:
    """Follows the finished rounds to the one that is due, or to the end."""

    def __init__(self, ledger: Ledger, budget: Budget, source: Any) -> None:
        problem, reduction = budget.problem, budget.problem.reduction
        assert reduction and reduction.tolerance
        (self._variants,), (centre, *tests) = reduction.variants.values(), problem.runs
        self._ledger, self._number = ledger, 1
        self._limits = _Limits(
            reduction.tolerance, problem.max_runs, reduction.largest_rank, budget.workers, reduction.seed
        )
        variant, catalog = self._variants[0], ledger.catalog
        settings = [source, catalog.space, catalog.ranges, centre.timeline.to_json(), centre.train_count]
        # Not the number of workers: a search that is resumed on others goes on from where it was.
        limits = asdict(replace(self._limits, workers=0))
        self._key = digest(settings, limits, asdict(variant), pack(reduction.systems[variant.method]))
        self._state = State([centre.point], [])
        while not self._state.ended_by and (item := catalog.item(self._name)).finished:
            catalog.rounds.append(item.name)
            ledger.add("rounds", self._round_key, self._label, (), None)
            self._state, self._number = State(**item.facts["next"]), self._number + 1
        known = self._state.train + self._state.fresh
        self.runs = [replace(centre, point=point) for point in self._state.train]
        self.runs += [RunSpec(point, centre.timeline, 0) for point in self._state.fresh]
        self.runs += [run for run in tests if run.point not in known and self._state.ended_by]

    @property
    def _round_key(self) -> Any:
        return [self._key, asdict(self._state)]

    @property
    def _name(self) -> str:
        return f"rounds/{digest(self._round_key, [])}"

    @property
    def _label(self) -> str:
        fresh = f" and {len(self._state.fresh)} fresh" if self._state.fresh else ""
        return f"round {self._number}: {len(self._state.train)} training runs{fresh}"

    def plan(self, reductions: Reductions) -> None:
        ledger, state = self._ledger, self._state
        variants = self._variants if state.ended_by else self._variants[:1]
        if (
            rank := reductions.least_rank(
                variants[0].method, state.margin * self._limits.tolerance, worst=True
            )
        ) is None:
            return
        for method in dict.fromkeys(variant.method for variant in variants):
            reductions.prepare(method, rank)
        ledger.catalog.roms.extend(reductions.rom(variant, rank) for variant in variants)
        if not state.ended_by and not ledger.pending():
            work = partial(_conclude, ledger.catalog, ledger.catalog.roms[0], state, self._limits)
            ledger.add("rounds", self._round_key, self._label, (), work)
