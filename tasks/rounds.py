"""Choosing the runs for parameter ranges, a round at a time.

A round fits a model to the runs so far, and estimates its error all over the ranges. Its item then holds the
next round's state, which diagnosis/search.py chooses.
"""

import time
from collections.abc import Callable, Collection
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import spans
from liftrom.bases.lineage import Lineage
from liftrom.diagnosis import search
from liftrom.diagnosis.experience import read_experienced
from liftrom.diagnosis.ranking import standing_of
from liftrom.diagnosis.search import State, Terms
from liftrom.prediction.batches import Request
from liftrom.reduction.measures import finite
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.items import Item, digest
from liftrom.store.location import subfolders
from liftrom.store.packing import pack
from liftrom.study.problem import RunSpec
from liftrom.tasks.appraisals import add_surveys, affordable_points
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.sizing import Aim, Sizing

_SURVEYED_ON_AN_AXIS, _MOST_SURVEYED = 64, 256
_FIRST_MODES, _FIRST_FACTOR = 48, 2


def _survey(catalog: Catalog, rom: RomEntry, state: State, seed: int) -> tuple[search.Points, Any]:
    """The corners and as many further points as are affordable, and each one's estimate."""
    trained, ranges = read_experienced(catalog, rom).in_memory(), catalog.ranges
    count = affordable_points(trained, min(_SURVEYED_ON_AN_AXIS * len(ranges), _MOST_SURVEYED))
    points = [
        *search.spread_points(ranges, state.train[0], count, seed),
        *search.corners(ranges, state.train[0]),
    ]
    points = [dict(p) for p in [*points, *(trained.experience.surveyed or ())] if p not in state.train]
    request = Request(**vars(trained), points=points)
    parts = [request.run(points[some]).scores["error_estimate"] for some in spans(len(points), request.batch)]
    return points, np.nan_to_num(np.concatenate(parts), posinf=1e9)


def _lineage(state: State) -> Lineage:
    return Lineage(**state.lineage) if state.lineage else Lineage(len(state.train))


def _conclude(catalog: Catalog, state: State, terms: Terms, seed: int, item: Item, label: str) -> None:
    item.begin(label)
    began, model = time.thread_time(), standing_of(catalog, rom := catalog.roms[0])
    facts: dict[str, Any] = {"rank": rom.rank, "training_error": finite(model.training_error(worst=True))}
    state = replace(state, rank=rom.rank, factor=rom.factor, modes=catalog.methods[rom.method].rank)
    if state.fresh:
        after = search.after_fresh_runs(catalog, state, terms, model)
    else:
        points, estimates = _survey(catalog, rom, state, seed + len(state.train))
        facts |= {"estimate": float(estimates.max()), "estimate_at": points[int(estimates.argmax())]}
        after = search.after_survey(state, terms, model, points, estimates)
    if len(after.train) > len(state.train):
        sites = list(filter(None, [rom.samples, (rom.twin or {}).get("samples")]))
        parents = catalog.methods[rom.method].bases
        lineage = replace(_lineage(state), covered=len(state.train), parents=parents, sites=sites)
        after = replace(after, lineage=asdict(lineage))
    made = [name for name in [*catalog.items, *catalog.tried] if not name.startswith(("runs", "rounds"))]
    item.finish(next=asdict(after), made=made, seconds=time.thread_time() - began, **facts)


class Search:
    """Follows the finished rounds to the one that is due, or to the end."""

    def __init__(
        self, ledger: Ledger, budget: Budget, source: Any, is_solved: Callable[[RunSpec], bool]
    ) -> None:
        problem, reduction = budget.problem, budget.problem.reduction
        assert reduction and reduction.tolerance
        (self._variants,), (centre, *tests) = reduction.variants.values(), problem.runs
        self._ledger, self._budget, self._seed = ledger, budget, reduction.seed
        variant, catalog = self._variants[0], ledger.catalog
        free = reduction.frees_sites(variant)
        self._terms = Terms(catalog.ranges, reduction.tolerance, problem.max_runs, budget.workers, free)
        settings = [source, catalog.space, centre.timeline.to_json(), centre.train_count, reduction.max_rank]
        # Not the number of workers: a search that is resumed on others goes on from where it was.
        terms = asdict(replace(self._terms, workers=0)) | {"seed": reduction.seed}
        self._key = digest(settings, terms, asdict(variant), pack(reduction.systems[variant.method]))
        state = self._released(centre, is_solved) or search.first_state(self._terms, centre.point)
        modes = min(_FIRST_MODES, reduction.largest_rank)
        self._state = replace(state, factor=_FIRST_FACTOR if free else variant.factor, modes=modes)
        while not self.ended and (item := catalog.item(self._name)).finished:
            ledger.add("rounds", self._round_key, self._label, (), None)
            catalog.rounds.append(item.name)
            catalog.tried.extend(name for name in item.facts["made"] if name not in catalog.tried)
            self._state = State(**item.facts["next"])
        known = self._state.train + self._state.fresh
        self.runs = [replace(centre, point=point) for point in self._state.train]
        self.runs += [RunSpec(point, centre.timeline, 0) for point in self._state.fresh]
        self.runs += [run for run in tests if run.point not in known and self.ended]

    def _released(self, centre: RunSpec, is_solved: Callable[[RunSpec], bool]) -> State | None:
        """The runs with which a search of format 2 ended in this store, so that none is made again."""
        catalog = self._ledger.catalog
        items = (catalog.item(f"rounds/{key}") for key in sorted(subfolders(catalog.root / "rounds") or ()))
        for found in (item.facts["next"] for item in items if item.finished and "made" not in item.facts):
            points = found["train"] + found["fresh"]
            if found["ended_by"] and points[0] == centre.point and len(points) <= self._terms.runs:
                inside = all(low <= p[n] <= high for p in points for n, (low, high) in catalog.ranges.items())
                if inside and all(is_solved(replace(centre, point=point)) for point in points):
                    return State(found["train"], found["fresh"], found["margin"])
        return None

    @property
    def ended(self) -> bool:
        return bool(self._state.ended_by)

    @property
    def _round_key(self) -> Any:
        return [self._key, asdict(self._state)]

    @property
    def _name(self) -> str:
        return f"rounds/{digest(self._round_key, [])}"

    @property
    def _label(self) -> str:
        fresh = f" and {len(self._state.fresh)} fresh" if self._state.fresh else ""
        return f"round {len(self._ledger.catalog.rounds) + 1}: {len(self._state.train)} training runs{fresh}"

    def plan(self, failed: Collection[str]) -> Sizing:
        """Add this round's model, and then the round itself; or, at the end, each kind of model."""
        ledger, state, (first, *others) = self._ledger, self._state, self._variants
        sizing = Sizing(ledger, self._budget, failed, state.modes, _lineage(state))
        tolerance, guide = self._terms.tolerance, not state.fresh
        # Until fresh runs are to judge it, a model need only be good enough to show where runs are lacking.
        share = 1 if guide else search.ON_TRAINING
        aim = Aim(share * tolerance, state.margin * tolerance, state.rank, one_basis=guide, each=True)
        sizing.plan([replace(first, factor=state.factor), *others * self.ended], aim)
        if not self.ended and not ledger.pending():
            add_surveys(ledger, sizing.budget)
            if not ledger.pending():
                work = partial(_conclude, ledger.catalog, state, self._terms, self._seed)
                ledger.add("rounds", self._round_key, self._label, (), work)
        return sizing
