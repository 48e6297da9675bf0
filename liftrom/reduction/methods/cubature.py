"""The cubature method: V on a few sites with positive weights, lifted by the one number s = √(2(V + C)).

It joins scalar auxiliary variables (Shen, Xu and Yang 2018), their explicit form (Bilbao, Ducceschi and
Zama 2023) and energy-conserving sampling (Farhat, Chapman and Avery 2015). Here the sites are chosen.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.bases.blocking import Blocking, recall
from liftrom.equations.discretisation import system_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import System
from liftrom.reduction import expansion
from liftrom.reduction.energy_order import energy_matrix
from liftrom.reduction.integrators.windowed import CubatureStepper
from liftrom.reduction.methods.method import Method, Samples, Sampling, Training
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import Choice, ReducedSites, may_be_stiff
from liftrom.reduction.site_forces import Candidates, SiteForces, over_frequency
from liftrom.spaces.space import Space, node_chunk
from liftrom.symbolic.evaluation import evaluate

_MOST_SNAPSHOTS, _SURVEYED_SNAPSHOTS = 512, 24
_PANEL, _POOL = 4096, 12288
"""The readings, summed over the sites, that a block takes at a time and that the last choice takes."""
_CANDIDATES = 6
"""The candidates for each site wanted. Panels offer their share, by how much of the modes lies in them."""
_MOST_GREEDY = 96
"""The most that a panel chooses. More would cost their square, and the last choice needs only variety."""
_WORTH_EXPANDING = 0.7
"""A part is expanded if that leaves less than this share of its forces on the sites."""
Offer = tuple[Candidates, list[Array]]
"""Some sites, and the totals of those that they were chosen from."""


@dataclass(frozen=True)
class _Survey:
    """Sums over the sites, from a first pass. Each is keyed by the number of a part, and then more."""

    projected: dict[tuple[int, Expr], Array]
    """The projection of each term of the expansion."""
    forces: dict[tuple[int, str], Array]
    """The size of the forces on each reading: whole, and without the expansion."""
    modes: dict[tuple[int, str], float]
    """The weighted squares of the modes, as each reading sees them."""

    def __add__(self, other: "_Survey") -> "_Survey":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Survey(*({key: own[key] + more[key] for key in own} for own, more in pairs))

    def worth_expanding(self, part: int) -> bool:
        """Expanding has a price, since a stiffness that depends on parameters is dense in any modes."""
        left = [
            rest / whole for (number, _), (whole, rest) in self.forces.items() if number == part and whole
        ]
        return bool(left) and bool(np.mean(left) < _WORTH_EXPANDING)


def _readings_in_a_row(model: ReducedModel) -> float:
    """The number of readings at all the sites of one row of the unknowns, judged on some in the middle."""
    size = model.space.size
    rows = slice(size // 2, min(size, size // 2 + 64))
    found = sum(len(part.readings) * len(part.on(model.space, rows).weights) for part in model.system.forces)
    return max(1.0, found / (rows.stop - rows.start))


def _panels(model: ReducedModel, rows: slice) -> Iterator[Candidates]:
    for some in spans(rows.stop - rows.start, math.ceil(_PANEL / _readings_in_a_row(model))):
        panel = slice(rows.start + some.start, rows.start + some.stop)
        yield [model.sites(part, panel) for part in model.system.forces]


def _mode_squares(candidates: Candidates) -> dict[tuple[int, str], float]:
    return {
        (number, name): float(sites.weights @ (rows**2).sum(axis=1))
        for number, sites in enumerate(candidates)
        for name, rows in sites.rows.items()
    }


def _survey_panel(forces: SiteForces, candidates: Candidates) -> _Survey:
    survey = _Survey({}, {}, _mode_squares(candidates))
    for number, (part, sites) in enumerate(zip(forces.model.system.forces, candidates, strict=True)):
        if len(part.readings) > expansion.MOST_READINGS:
            continue
        for coefficient, shape in expansion.shapes_at(part, sites, forces.reference).items():
            survey.projected[number, coefficient] = expansion.project_shape(part, sites, shape)
        both = [
            each.values(number, sites) for each in (forces, replace(forces, expanded=frozenset([number])))
        ]
        for index, (name, rows) in enumerate(sites.rows.items()):
            sizes = np.linalg.norm([values[index] for values in both], axis=1)
            survey.forces[number, name] = sizes @ (sites.weights * np.linalg.norm(rows, axis=1))
    return survey


def _survey(forces: SiteForces, rows: slice) -> _Survey:
    return reduce(_Survey.__add__, (_survey_panel(forces, panel) for panel in _panels(forces.model, rows)))


def _mode_weights(forces: SiteForces, survey: _Survey, blocking: Blocking) -> dict[str, Array]:
    """For each field, the matrix that divides each mode's force by that mode's frequency."""
    model, point, weights = forces.model, forces.reference, {}
    for name, states in forces.states.items():
        stiffness = energy_matrix(model, name, point, blocking)
        for (number, coefficient), projected in survey.projected.items():
            for *key, block in expansion.blocks_of(model.system.forces[number], projected):
                if number in forces.expanded and key == [name, (name,)]:
                    stiffness += evaluate(coefficient, point) * block
        weights[name] = over_frequency(stiffness, states)
    return weights


def _joined(pool: Iterable[Candidates]) -> Candidates:
    return [ReducedSites.joined(parts) for parts in zip(*pool, strict=True)]


def _pooled(forces: SiteForces, count: int, offers: Iterable[Offer]) -> Offer:
    """All offers as one, with their totals. A pool that outgrows its room is thinned as it comes."""
    pool, totals = list[Candidates](), list[Array]()
    for candidates, more in offers:
        readings = sum(len(sites.weights) * len(sites.rows) for parts in pool for sites in parts)
        if readings > _POOL and sum(len(sites.weights) for parts in pool for sites in parts) > 4 * count:
            pool = [forces.choose(_joined(pool), 2 * count, totals)[0]]
        pool.append(candidates)
        totals = [a + b for a, b in zip(totals, more, strict=True)] if totals else more
    return _joined(pool), totals


def _with_drawn(kept: Indices, among: ReducedSites, count: int) -> ReducedSites:
    """The sites whose numbers are `kept`, and `count` others that are drawn by the modes' size at each."""
    sizes = among.weights * sum((rows**2).sum(axis=1) for rows in among.rows.values())
    keys, known = sizes / np.random.default_rng(0).exponential(size=len(sizes)), np.isin(among.numbers, kept)
    return among[np.sort(np.argsort(np.where(known, -np.inf, -keys))[: known.sum() + count])]


def _offer(forces: SiteForces, survey: _Survey, count: int, earlier: Sequence[Indices], rows: slice) -> Offer:
    """The candidates in these rows. Each part's `earlier` sites, if given, spare the panels their choice."""
    offers = []
    for candidates in _panels(forces.model, rows):
        share = max(own / (survey.modes[key] or 1) for key, own in _mode_squares(candidates).items())
        wanted = min(2 * count, math.ceil(_CANDIDATES * count * share) + 4)
        if earlier:
            kept, drawn, totals = earlier, wanted, [each.total() for each in forces.contributions(candidates)]
        else:
            chosen, _, totals = forces.choose(candidates, min(count, wanted, _MOST_GREEDY))
            kept = [sites.numbers for sites in chosen]
            drawn = wanted - _MOST_GREEDY if min(count, wanted) > _MOST_GREEDY else 0
        offers.append(([_with_drawn(*pair, drawn) for pair in zip(kept, candidates, strict=True)], totals))
    return _pooled(forces, count, offers)


def _allowed_miss(forces: SiteForces) -> Array:
    """How far the step's predicted midpoint may miss, where the potential is stiff.

    There, extrapolating the force is unstable at high ranks, and puts a floor under the error. Corrections
    cost as much as steps, so they go only as far as the size of the last mode makes worthwhile.
    """
    sizes = [states.std(axis=0) for states in forces.states.values()]
    return np.clip(np.array(30 * min(own[-1] / (own.max() or 1) for own in sizes)), 1e-6, 3e-2)


def _finish(forces: SiteForces, survey: _Survey, count: int, offer: Offer | None) -> Samples:
    parts = forces.model.system.forces
    candidates, totals = offer or (_joined(_panels(forces.model, slice(0, forces.model.space.size))), None)
    kept, factors, _ = forces.choose(candidates, count, totals)
    samples, potential, terms = dict[str, Any](), np.zeros(len(forces.times)), list[expansion.Expansion]()
    for number, (part, sites) in enumerate(zip(parts, kept, strict=True)):
        weights, factors = sites.weights * factors[: len(sites.weights)], factors[len(sites.weights) :]
        samples |= {f"sites{number}": sites.numbers, f"weights{number}": weights}
        potential += forces.values(number, sites)[len(part.readings)] @ weights
        if number in forces.expanded:
            terms += [
                expansion.Expansion(number, coefficient, survey.projected[number, coefficient], shape)
                for coefficient, shape in expansion.shapes_at(part, sites, forces.reference).items()
            ]
    if any(map(may_be_stiff, parts)):
        samples["allowed_miss"] = _allowed_miss(forces)
    swing = max(np.ptp(potential[run]) for _, run in forces.runs)
    return samples | expansion.as_samples(terms) | {"swing": np.array(swing)}


def _choose(training: Training, count: int) -> Samples:
    """A first pass projects the expansion. In a second, each block offers the sites that match its own
    part of the forces, and the best of those match all."""
    model, blocking = training.model, training.blocking
    states = {name: recall(kept) for name, kept in training.coordinates.items()}
    few, forces = (
        SiteForces.drawn(model, states, training.runs, most, training.seed)
        for most in (_SURVEYED_SNAPSHOTS, _MOST_SNAPSHOTS)
    )
    # Sites take no inner product, so they can be shared out where a mass matrix couples all rows.
    blocks = (
        blocking.blocks if model.space.diagonal_mass else spans(model.space.size, node_chunk(model.space))
    )
    survey = reduce(_Survey.__add__, blocking.map(partial(_survey, few), blocks))
    forces = replace(
        forces, expanded=frozenset(filter(survey.worth_expanding, range(len(model.system.forces))))
    )
    forces, offer = replace(forces, mode_weights=_mode_weights(forces, survey, blocking)), None
    if model.space.size * _readings_in_a_row(model) > _POOL:
        choices = (_choices(model.system, samples, count) for samples in training.earlier)
        earlier = [np.concatenate([own.numbers for own in part]) for part in zip(*choices, strict=True)]
        offer = _pooled(forces, count, blocking.map(partial(_offer, forces, survey, count, earlier), blocks))
    return next(blocking.map(partial(_finish, forces, survey, count), [offer]))


def _choices(system: System, samples: Samples, _count: int) -> tuple[Choice, ...]:
    return tuple(
        Choice(samples[f"sites{index}"].astype(np.int64), samples[f"weights{index}"])
        for index in range(len(system.forces))
    )


def _system(equation: Equation, space: Space, _points: Sequence[Point]) -> tuple[System, None]:
    return replace(system_of(equation, space), scalar_lifted=True), None


def _memory_bytes(system: System, rank: int, nodes: int) -> float:
    readings = min(nodes * sum(len(part.readings) for part in system.forces), _POOL + _PANEL)
    return 8.0 * readings * (3 * _MOST_SNAPSHOTS + 4 * rank * (1 + len(system.pairs)))


_SAMPLING = Sampling(_choose, lambda system, factor, rank, *_: factor * rank * len(system.pairs), _choices)
CUBATURE = Method(
    _system,
    integrators=lambda *_: ["conserving"],
    sampling=lambda system: _SAMPLING if system.forces else None,
    factors="cubature_factors",
    stepper=CubatureStepper,
    memory_bytes=_memory_bytes,
    prefers_balanced=True,
)
