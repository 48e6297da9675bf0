"""The next move of a search over parameter ranges: more runs, a larger model, fresh runs, or the end.

Fresh runs are those that no basis has seen. Only they can end a search, and then they have chosen nothing:
if they miss the tolerance they become training runs, and new ones are made.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from liftrom.arrays import Array, columns_of
from liftrom.diagnosis.limits import limit_of
from liftrom.diagnosis.ranking import Standing
from liftrom.store.catalog import Catalog
from liftrom.store.results import judged_error

Points = list[dict[str, float]]
Ranges = Mapping[str, Sequence[float]]
ON_TRAINING, _ON_SURVEY = 0.5, 0.7
"""The shares of the tolerance that the training errors, and the estimates, are to stay below."""
_FRESH, _FIRST_CORNERS, _MOST_CORNERS = 4, 8, 64


@dataclass(frozen=True)
class State:
    """What a round of the search builds its model from."""

    train: Points
    fresh: Points
    margin: float = 0.25
    """The rank is at least that whose worst projection error is this share of the tolerance."""
    caution: float = 1.0
    """How far the true errors of fresh runs have exceeded their estimates."""
    ended_by: str | None = None
    """tolerance, max_runs, or what kept the model from growing."""
    rank: int = 1
    """The least rank: that of the last round's model, or a higher one if that was found to limit it."""
    factor: int | None = None
    """The sites for each mode."""
    modes: int | None = None
    """The largest rank that the bases serve."""
    before: float | None = None
    """If the last round only enlarged the model: the worst estimate before it did."""
    lineage: dict[str, Any] | None = None
    """The attributes of the bases' Lineage. It is None until the first training runs have been added to."""


@dataclass(frozen=True)
class Terms:
    """What the user asks of a search."""

    ranges: Ranges
    tolerance: float
    runs: int
    workers: int
    free_sites: bool

    @property
    def fresh(self) -> int:
        return min(_FRESH, max(1, self.runs // 3))

    def places(self, points: Points) -> Array:
        """The points in the unit cube."""
        columns = columns_of(points)
        return np.transpose([(columns[n] - low) / (high - low) for n, (low, high) in self.ranges.items()])


def corners(ranges: Ranges, centre: dict[str, float]) -> Points:
    """All corners of the ranges or, if those are too many, the lowest and the highest."""
    ends = (
        product(*ranges.values()) if 2 ** len(ranges) <= _MOST_CORNERS else zip(*ranges.values(), strict=True)
    )
    return [centre | dict(zip(ranges, corner, strict=True)) for corner in ends]


def spread_points(ranges: Ranges, centre: dict[str, float], count: int, seed: int) -> Points:
    """`count` points of a Sobol sequence in the ranges, rounded so that a user can name each."""
    from scipy.stats import qmc

    low, high = np.transpose(list(ranges.values()))
    places = qmc.Sobol(len(ranges), seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
    digits = (5 - np.floor(np.log10(high - low))).astype(int).tolist()
    rows = [
        [round(x, n) for x, n in zip(row, digits, strict=True)]
        for row in (low + (high - low) * places).tolist()
    ]
    return [centre | dict(zip(ranges, row, strict=True)) for row in np.clip(rows, low, high).tolist()]


def first_state(terms: Terms, centre: dict[str, float]) -> State:
    """The centre and the corners: a force or a motion that the centre lacks is most often at one of those."""
    room, ends = terms.runs - terms.fresh - 1, corners(terms.ranges, centre)
    return State(
        [centre, *(ends if len(ends) <= min(room, _FIRST_CORNERS) else [ends[-1], ends[0]][:room])], []
    )


class _Candidates:
    """The surveyed points, of which those too near a run are never chosen: such a run would teach nothing."""

    def __init__(self, terms: Terms, points: Points, estimates: Array, runs: Points) -> None:
        self._points, self._places, self._scores = points, terms.places(points), estimates + 1e-300
        self._spacing = len(runs) ** (-1 / len(terms.ranges))
        self._gaps = np.linalg.norm(self._places[:, None] - terms.places(runs), axis=2).min(axis=1)
        self._nearest = min(max(self._spacing / 4, 0.01), self._gaps.max() / 2)

    def _take(self, index: int) -> dict[str, float]:
        distances = np.linalg.norm(self._places - self._places[index], axis=1)
        self._gaps = np.minimum(self._gaps, distances)
        self._scores = self._scores * np.minimum(1, distances / self._spacing)  # As its run will lower them.
        return self._points[index]

    def worst(self, count: int, above: float = 0.0) -> Points:
        """At most so many points with the largest estimates, of those above a bar."""
        chosen = Points()
        while len(chosen) < count and (scores := self._scores * (self._gaps > self._nearest)).max() > above:
            chosen.append(self._take(int(scores.argmax())))
        return chosen

    def loneliest(self, count: int) -> Points:
        """At most so many points, each as far as can be from all runs."""
        return [self._take(int(self._gaps.argmax())) for _ in range(count) if self._gaps.max() > 0]


def _larger(state: State, terms: Terms, rank: bool, sites: bool) -> State:
    factor = state.factor and state.factor * (2 if sites and terms.free_sites else 1)
    return replace(state, rank=state.rank + rank * (2 + state.rank // 5), factor=factor)


def after_fresh_runs(catalog: Catalog, state: State, terms: Terms, model: Standing) -> State:
    """The end, or else the same search with those runs among its training runs."""
    unseen = replace(
        model, rows=[r for r in model.rows if r["regime"] == "train" or r["parameters"] in state.fresh]
    )
    if unseen.error <= terms.tolerance:
        return replace(state, ended_by="tolerance")
    limit = limit_of(catalog, unseen)
    if model.training_error(worst=True) > terms.tolerance and model.rom.bound != "snapshots":
        return replace(state, ended_by=model.rom.bound)
    if terms.runs - len(state.train) - len(state.fresh) < min(2, terms.fresh):
        return replace(state, ended_by="max_runs")
    estimate = max(row["error_estimate"] or 0 for row in unseen.rows if row["regime"] == "test")
    caution = min(4.0, max(state.caution, judged_error(limit.row) / max(estimate, 1e-300)))
    state = replace(state, train=state.train + state.fresh, fresh=[], caution=caution, before=None)
    return _larger(state, terms, limit.cause == "rank", limit.cause == "sites")


def after_survey(state: State, terms: Terms, model: Standing, points: Points, estimates: Array) -> State:
    """More runs where the estimates are high, or else a larger model while that helps, or else fresh runs."""
    training, tolerance = model.training_error(worst=True), terms.tolerance
    bar = max(_ON_SURVEY * tolerance, min(1.2 * training, tolerance)) / state.caution
    candidates, worst = _Candidates(terms, points, estimates, state.train), float(estimates.max())
    room = terms.runs - terms.fresh - len(state.train)
    if training > tolerance and model.rom.bound == "snapshots":
        bar = 0.0
    if worst > bar and (training <= tolerance or not bar):
        # The runs grow by a share of their number, so that all rounds cost a few times the last one.
        count = max(terms.workers, 2, math.ceil(len(state.train) * (1 if worst > 10 * bar else 0.5)))
        # Runs cannot lower an estimate that is as high where there are runs already.
        at_runs = max(row["error_estimate"] or 0 for row in model.rows) if bar else 0.0
        if worst > 1.3 * at_runs and (more := candidates.worst(min(count, room), bar / 2)):
            return replace(state, train=state.train + more, before=None)
        if not model.rom.bound and worst < 0.8 * (state.before or math.inf):
            return _larger(replace(state, before=worst), terms, rank=True, sites=state.before is None)
    count = min(terms.fresh, terms.runs - len(state.train))
    fresh = candidates.worst(math.ceil(count / 2))
    return replace(state, fresh=fresh + candidates.loneliest(count - len(fresh)))
