"""The cubature method: V on a few sites with positive weights, lifted by the one number s = √(2(V + C)).

It joins scalar auxiliary variables (Shen, Xu and Yang 2018), their explicit form (Bilbao, Ducceschi and
Zama 2023) and energy-conserving sampling (Farhat, Chapman and Avery 2015). Here the sites are chosen.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, spans
from liftrom.bases.blocking import recall
from liftrom.bases.cubature import Contributions, choose_sites
from liftrom.equations.discretisation import system_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME, Local, Reading, System
from liftrom.errors import LiftromError
from liftrom.reduction.integrators.scalar import ScalarStepper
from liftrom.reduction.methods.method import Method, Samples, Sampling, Training
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import Choice, ReducedSites
from liftrom.spaces.space import Space

_MOST_SNAPSHOTS, _PANEL, _POOL = 512, 4096, 12288
_CANDIDATES = 6
"""For each site wanted. Blocks offer their share of these, by how much of the modes lies in them."""
_MOST_GREEDY = 96
"""Of a panel's offer. More would cost their square, and the last choice needs only variety of them."""
Candidates = list[ReducedSites]
"""For each part of the forces."""


@dataclass(frozen=True)
class _Snapshots:
    """Some of the training snapshots, on which the forces are matched."""

    model: ReducedModel
    states: dict[str, Array]
    runs: tuple[tuple[Point, slice], ...]
    times: Array

    def values(self, part: Local, sites: ReducedSites, outputs: Sequence[object]) -> Array:
        """(outputs, snapshots, sites)"""
        function, found = (
            sites.function(*outputs),
            np.empty((len(outputs), len(self.times), len(sites.weights))),
        )
        for point, run in self.runs:
            for some in (
                slice(run.start + s.start, run.start + s.stop)
                for s in spans(run.stop - run.start, 1 if part.timed else 32)
            ):
                inputs = sites.inputs(part, {name: state[some] for name, state in self.states.items()})
                found[:, some] = function(inputs, {**point, TIME: self.times[some.start]})
        if not np.isfinite(found.sum()):
            raise LiftromError(
                f"{part.energy} or its derivative is not finite on the snapshots at rank {self.model.rank}. "
                "Raise the rank, or continue the potential beyond the field's range."
            )
        return found

    def contributions(self, candidates: Candidates) -> list[Contributions]:
        """What each candidate adds to each field's reduced force."""
        system, ends = self.model.system, np.cumsum([0, *(len(sites.weights) for sites in candidates)])
        forces, rows = dict[Reading, Array](), dict[Reading, Array]()
        for part, sites, start, stop in zip(system.forces, candidates, ends, ends[1:], strict=False):
            values = self.values(part, sites, part.derivatives)
            for (name, reading), force in zip(part.readings.items(), values, strict=True):
                force *= sites.weights
                if len(candidates) == 1:
                    forces[reading], rows[reading] = force, sites.rows[name]
                    continue
                forces.setdefault(reading, np.zeros((len(force), ends[-1])))[:, start:stop] = force
                rows.setdefault(reading, np.zeros((ends[-1], self.model.rank)))[start:stop] = sites.rows[name]
        own = [[reading for reading in forces if reading.field == name] for name in self.states]
        return [Contributions([forces[r] for r in some], [rows[r] for r in some]) for some in own]

    def choose(
        self, candidates: Candidates, count: int, targets: list[Array] | None = None
    ) -> tuple[Candidates, Array, list[Array]]:
        """The best few, their factors, and the total that they match: by default, the candidates' own."""
        fields = self.contributions(candidates)
        targets = targets or [field.total() for field in fields]
        chosen, factors = choose_sites(fields, targets, count)
        ends = np.cumsum([0, *(len(sites.weights) for sites in candidates)])
        kept = [
            sites[chosen[(a <= chosen) & (chosen < b)] - a]
            for sites, a, b in zip(candidates, ends, ends[1:], strict=False)
        ]
        return kept, factors, targets


def _joined(pool: list[Candidates]) -> Candidates:
    return [ReducedSites.joined(parts) for parts in zip(*pool, strict=True)]


def _pooled(
    snapshots: _Snapshots, count: int, offers: Iterable[tuple[Candidates, list[Array]]]
) -> tuple[Candidates, list[Array]]:
    """All offers as one, with their totals. A pool that outgrows its room is thinned as it comes."""
    pool, totals = list[Candidates](), list[Array]()
    for candidates, more in offers:
        if sum(len(sites.weights) for parts in pool for sites in parts) > _POOL:
            pool = [snapshots.choose(_joined(pool), 2 * count, totals)[0]]
        pool.append(candidates)
        totals = [a + b for a, b in zip(totals, more, strict=True)] if totals else more
    return _joined(pool), totals


def _with_drawn(kept: ReducedSites, among: ReducedSites, count: int) -> ReducedSites:
    """And so many more, drawn by how much of the modes lies at each."""
    sizes = among.weights * sum((rows**2).sum(axis=1) for rows in among.rows.values())
    keys = sizes / np.random.default_rng(0).exponential(size=len(sizes))
    drawn = np.argsort(np.where(np.isin(among.numbers, kept.numbers), -np.inf, -keys))
    return among[np.sort(drawn[: len(kept.numbers) + count])]


def _offer(snapshots: _Snapshots, count: int, rows: slice) -> tuple[Candidates, list[Array]]:
    model, offers = snapshots.model, []
    for nodes in (
        slice(rows.start + s.start, rows.start + s.stop) for s in spans(rows.stop - rows.start, _PANEL)
    ):
        share = max(
            model.space.weights(nodes) @ (model.modes(name, nodes) ** 2).mean(axis=1)
            for name in snapshots.states
        )
        candidates = [model.sites(part, nodes) for part in model.system.forces]
        wanted = min(2 * count, math.ceil(_CANDIDATES * count * share) + 4)
        kept, _, totals = snapshots.choose(candidates, min(count, wanted, _MOST_GREEDY))
        if min(count, wanted) > _MOST_GREEDY:
            kept = [
                _with_drawn(own, among, wanted - _MOST_GREEDY)
                for own, among in zip(kept, candidates, strict=True)
            ]
        offers.append((kept, totals))
    return _pooled(snapshots, count, offers)


def _finish(snapshots: _Snapshots, count: int, offer: tuple[Candidates, list[Array]] | None) -> Samples:
    model = snapshots.model
    candidates, totals = offer or (
        _joined([[model.sites(part, rows) for part in model.system.forces] for rows in model.blocks]),
        None,
    )
    kept, factors, _ = snapshots.choose(candidates, count, totals)
    samples, potential = dict[str, Any](), np.zeros(len(snapshots.times))
    for index, (part, sites) in enumerate(zip(model.system.forces, kept, strict=True)):
        weights, factors = sites.weights * factors[: len(sites.weights)], factors[len(sites.weights) :]
        samples |= {f"sites{index}": sites.numbers, f"weights{index}": weights}
        if len(weights):
            potential += snapshots.values(part, sites, [part.energy])[0] @ weights
    return samples | {"swing": np.array(max(np.ptp(potential[run]) for _, run in snapshots.runs))}


def _choose(training: Training, count: int) -> Samples:
    """In one pass: each block offers sites that match its own part, and the best of those match all."""
    times = np.concatenate([times for _, times in training.runs])
    jitter = np.random.default_rng(training.seed).random(
        _MOST_SNAPSHOTS
    )  # An even stride could follow a period.
    picked = np.unique(((np.arange(_MOST_SNAPSHOTS) + jitter) * len(times) / _MOST_SNAPSHOTS).astype(int))
    picked = picked if len(times) > _MOST_SNAPSHOTS else np.arange(len(times))
    ends = np.searchsorted(picked, np.cumsum([0, *(len(times) for _, times in training.runs)])).tolist()
    runs = tuple(
        (point, slice(a, b)) for (point, _), a, b in zip(training.runs, ends, ends[1:], strict=False) if a < b
    )
    states = {name: recall(kept)[picked] for name, kept in training.coordinates.items()}
    snapshots, blocking, offer = (
        _Snapshots(training.model, states, runs, times[picked]),
        training.blocking,
        None,
    )
    if training.model.space.size > _POOL:
        offer = _pooled(snapshots, count, blocking.map(partial(_offer, snapshots, count), blocking.blocks))
    return next(blocking.map(partial(_finish, snapshots, count), [offer]))


def _choices(system: System, samples: Samples, _count: int) -> tuple[Choice, ...]:
    return tuple(
        Choice(samples[f"sites{index}"].astype(np.int64), samples[f"weights{index}"])
        for index in range(len(system.forces))
    )


def _system(equation: Equation, space: Space, _points: Sequence[Point]) -> tuple[System, None]:
    return replace(system_of(equation, space), scalar_lifted=True), None


def _memory_bytes(system: System, rank: int, nodes: int) -> float:
    readings = sum(len(part.readings) for part in system.forces)
    return (
        8.0
        * min(nodes, _POOL + _PANEL)
        * (readings * (1.5 * _MOST_SNAPSHOTS + 4 * rank) + 4 * rank * len(system.pairs))
    )


_SAMPLING = Sampling(_choose, lambda system, factor, rank, *_: factor * rank * len(system.pairs), _choices)
CUBATURE = Method(
    _system,
    integrators=lambda *_: ["conserving"],
    sampling=lambda system: _SAMPLING if system.forces else None,
    factors="cubature_factors",
    stepper=ScalarStepper,
    memory_bytes=_memory_bytes,
    prefers_balanced=True,
)
