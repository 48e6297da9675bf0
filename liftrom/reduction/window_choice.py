"""Choosing a model's windows in time, from runs of that model itself in its one global basis.

Those runs cost little, so there can be many more of them than there are full runs. The windows are then as
good between the training runs as the global model is. Ranks and sites grow until the windowed model follows
the global one within a given accuracy, at points that chose nothing too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise, product

import numpy as np

from liftrom.arrays import Array, Point, columns_of
from liftrom.equations.system import TIME, Local
from liftrom.kernels.lanes import padded
from liftrom.reduction import expansion
from liftrom.reduction.integrators.windowed import CubatureStepper
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import Choice, ReducedSites
from liftrom.reduction.site_forces import SiteForces, over_frequency
from liftrom.reduction.windows import Window, Windows
from liftrom.solvers.timeline import Timeline
from liftrom.yardsticks import NEARLY_AT_REST

_COUNTS, _SHORTEST = (4, 8, 12, 16, 24, 32), 4
"""The numbers of windows that are tried, and the fewest saved intervals in one."""
_STEP_WORK, _SWITCH_WORK = 600, 2e5
"""What any step, and any switch, costs beside its products, counted as multiplications."""
_REBUILT_STATES = 50
"""About so many states are rebuilt in the global basis, for a prediction's estimate and its gap."""
_LEAST_WORK, _WORTHWHILE = 1e7, 0.6
"""Windows are chosen only for a run of more work than this, and if they leave at most this share of it."""
_MOST_SNAPSHOTS, _FINEST = 256, 1e-7
_FACTORS, _FINER = (1, 1.5, 2, 3, 4, 6), 0.6
"""The sites for each mode that are tried; and the share of the first cut of the modes that is tried too."""
_FAR_OFF = 3
"""Windows that miss their accuracy by this factor have too few sites for any cut."""


def step_work(rank: int, sites: int, readings: int, dense: int) -> float:
    """The multiplications of one step, where the linear part takes `dense` products of the rank squared."""
    return _STEP_WORK + padded(rank) * (8 + dense * rank + 2 * readings * sites)


def may_pay(rank: int, sites: int, readings: int, timeline: Timeline, nodes: int) -> bool:
    """Whether a model in one basis is so costly, and its run so long, that windows are worth a trial.

    With a mode for every few nodes, no windows would make it as quick as the full model.
    """
    work = (timeline.count - 1) * timeline.save_every * step_work(rank, sites, readings, 1)
    return timeline.count > _SHORTEST * _COUNTS[0] and work > _LEAST_WORK and 4 * rank < nodes


@dataclass(frozen=True)
class _Spread:
    """The principal directions of the runs in one window, and what each rank leaves of the worst run."""

    times: slice
    centres: dict[str, Array]
    directions: dict[str, Array]
    left: Array

    def rank(self, accuracy: float) -> int:
        """Whole vectors cost no more than their first mode does."""
        return min(padded(max(1, int((self.left > accuracy).sum()))), len(self.left))

    def window(self, accuracy: float) -> Window:
        rank = self.rank(accuracy)
        return Window(
            {name: np.ascontiguousarray(own[:, :rank]) for name, own in self.directions.items()}, self.centres
        )


class WindowChoice:
    """The runs of one model at some points, and the windows that follow from them."""

    def __init__(
        self,
        model: ReducedModel,
        points: Sequence[Point],
        starts: Mapping[str, Array],
        timeline: Timeline,
        judges: int,
    ) -> None:
        """The last `judges` points give no directions and no sites, and only judge those."""
        self._model, self._timeline, self._system = model, timeline, model.system
        stepper = CubatureStepper(Operators(model, points), "", starts, timeline)
        run, self._dense = stepper.run(), stepper.dense_products
        sound = np.flatnonzero(np.isnan(run.diverged_at))
        self.sound = len(sound) > 0 and sound[0] < len(points) - judges
        """Whether the model ran to the end at any point that can give directions."""
        self._points, self._starts = (
            [points[i] for i in sound.tolist()],
            {n: own[sound] for n, own in starts.items()},
        )
        self._states = {name: own[sound] for name, own in run.states.items()}
        self._teachers = int((sound < len(points) - judges).sum())
        self._spreads = cache(self._spreads_of)

    @cached_property
    def _scales(self) -> dict[str, Array]:
        """For each field and run, the factor that makes its motion 1. A complex field counts whole."""
        sizes = dict[str, Array]()
        for names in self._system.bases.values():
            for group in (
                [n for n in names if (n in self._system.velocities.values()) == moving] for moving in (0, 1)
            ):
                squares = sum(self._states[name].var(axis=1).sum(axis=1) for name in group)
                sizes |= dict.fromkeys(
                    group, np.sqrt(np.maximum(squares, NEARLY_AT_REST**2 * np.max(squares)))
                )
        return {name: 1 / np.where(size > 0, size, 1) for name, size in sizes.items()}

    def _spread(self, first: int, last: int) -> _Spread:
        """Of the window from one saved time to another, and a quarter of its length to either side."""
        reach = math.ceil((last - first) / 4)
        times = slice(max(first - reach, 0), last + reach + 1, (last - first) // 24 + 1)
        states = {name: own[:, times] for name, own in self._states.items()}
        centres = {n: own.mean(axis=(0, 1)) * (n in self._system.velocities) for n, own in states.items()}
        directions, left = {}, np.zeros(self._model.rank)
        for basis, names in self._system.bases.items():
            scaled = np.hstack([(states[n] - centres[n]) * self._scales[n][:, None, None] for n in names])
            taught = scaled[: self._teachers].reshape(-1, len(left))
            directions[basis] = np.linalg.eigh(taught.T @ taught)[1][:, ::-1]
            squares = ((scaled.reshape(-1, len(left)) @ directions[basis]).reshape(scaled.shape) ** 2).mean(
                axis=1
            )
            left = np.maximum(left, np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1].max(axis=0)))
        return _Spread(times, centres, directions, left)

    def _ends(self, count: int) -> list[int]:
        return np.unique(np.linspace(0, self._timeline.count - 1, count + 1).round().astype(int)).tolist()

    def _spreads_of(self, count: int) -> list[_Spread]:
        return [self._spread(first, last) for first, last in pairwise(self._ends(count))]

    @cached_property
    def _reference(self) -> Point:
        return {name: float(own.mean()) for name, own in columns_of(self._points).items()}

    @cached_property
    def _stiffness(self) -> dict[str, Array]:
        """Each field's stiffness at the first point, in the global basis."""
        operators, rank = Operators(self._model, self._points[:1]), self._model.rank
        pieces = [*operators.pieces(self._system.energy), *operators.expansion_energy()]
        return {
            name: sum(
                (2 * own.value[0] for own in pieces if own.fields == (name, name)), np.zeros((rank, rank))
            )
            for name in self._states
        }

    def _expansions(
        self, window: Window, number: int, part: Local, sites: ReducedSites, reference: Point
    ) -> list[expansion.Expansion]:
        """One part's expansion about a window's centres, at all of the global model's sites.

        The global model's own expansion is exact. Its sites carry only the change from that to the window's.
        """
        fields, whole = expansion.fields_read(part), self._model.chosen_sites[number]
        modes = np.zeros((len(fields), self._model.rank, len(fields), window.rank))
        for index, name in enumerate(fields):
            modes[index, :, index] = window.modes_of(self._system, name)
        basis, centre = (
            modes.reshape(-1, len(fields) * window.rank),
            np.concatenate([[1], *(window.centres[n] for n in fields)]),
        )
        shift = np.array([sites.offsets[name] - whole.offsets[name] for name in sites.rows])
        shapes, found = expansion.shapes_at(part, sites, reference), []
        earlier = {term.coefficient: term for term in self._model.expansions if term.part == number}
        for coefficient, shape in shapes.items():
            change, projected = shape.copy(), np.zeros(())
            if term := earlier.get(coefficient):
                change -= term.at_sites
                change[:, 0] -= (term.at_sites[:, 1:] * shift).sum(axis=1)
                projected = basis.T @ np.column_stack(
                    [term.projected @ centre, term.projected[:, 1:] @ basis]
                )
            projected = projected + expansion.project_shape(part, sites, change)
            projected[:, 1:] = (projected[:, 1:] + projected[:, 1:].T) / 2
            found.append(expansion.Expansion(number, coefficient, projected, shape))
        return found

    def _site_count(self, factor: float, rank: int) -> int:
        return math.ceil(factor * rank * len(self._system.pairs))

    def _with_sites(self, spread: _Spread, accuracy: float, factor: float | None) -> Window:
        """A window with so many sites for each mode, or with all those of the global model."""
        window, system, model = spread.window(accuracy), self._system, self._model
        if not system.forces:
            return window
        pool = [
            window.restricted_sites(system, *pair)
            for pair in zip(system.forces, model.chosen_sites, strict=True)
        ]
        read = {reading.field for part in system.forces for reading in part.readings.values()}
        modes = {name: window.modes_of(system, name) for name in system.fields if name in read}
        states = {
            name: ((self._states[name][: self._teachers, spread.times] - window.centres[name]) @ own).reshape(
                -1, window.rank
            )
            for name, own in modes.items()
        }
        times = self._timeline.times[spread.times]
        runs = [(point, times) for point in self._points[: self._teachers]]
        forces = SiteForces.drawn(replace(model, rank=window.rank), states, runs, _MOST_SNAPSHOTS, 0)
        expanded = [
            n
            for n, part in enumerate(system.forces)
            if len(part.readings) <= expansion.MOST_READINGS and len(pool[n].weights)
        ]
        reference = {**self._reference, TIME: forces.reference[TIME]}
        terms = [
            t for n in expanded for t in self._expansions(window, n, system.forces[n], pool[n], reference)
        ]
        choices = [Choice(np.arange(len(sites.weights)), sites.weights) for sites in pool]
        count = self._site_count(factor, window.rank) if factor else math.inf
        if count < sum(len(sites.weights) for sites in pool):
            weights = {
                n: over_frequency(own.T @ self._stiffness[n] @ own, states[n]) for n, own in modes.items()
            }
            forces = replace(forces, reference=reference, expanded=frozenset(expanded), mode_weights=weights)
            numbered = [replace(sites, numbers=np.arange(len(sites.weights))) for sites in pool]
            kept, factors, _ = forces.choose(numbered, int(count))
            shares = np.split(factors, np.cumsum([len(sites.weights) for sites in kept])[:-1])
            choices = [
                Choice(sites.numbers, sites.weights * own) for sites, own in zip(kept, shares, strict=True)
            ]
        terms = [replace(term, at_sites=term.at_sites[..., choices[term.part].numbers]) for term in terms]
        return replace(window, choices=tuple(choices), expansions=tuple(terms))

    @cached_property
    def _swing(self) -> float:
        """At least the energy that a window's own terms can hold: that of the motion about any centre."""
        moved = {
            name: own - own.mean(axis=(0, 1)) * (name in self._system.velocities)
            for name, own in self._states.items()
        }
        some = slice(None, None, self._timeline.count // 16 + 1)
        return float(
            np.max(
                sum(
                    abs((own[:, some] @ self._stiffness[n]) * own[:, some]).sum(axis=2)
                    for n, own in moved.items()
                )
            )
        )

    def _windows(self, count: int, accuracy: float, factor: float | None) -> Windows:
        members = [self._with_sites(spread, accuracy, factor) for spread in self._spreads(count)]
        return Windows(self._timeline.times[self._ends(count)], members, self._swing)

    @np.errstate(all="ignore")
    def _error(self, windows: Windows) -> float:
        """The worst distance from the global model, over the motion, on the judges and a few other runs."""
        some = sorted({*range(min(4, self._teachers)), *range(self._teachers, len(self._points))})
        model = self._model.with_samples({**self._model.samples, **windows.as_samples()})
        starts = {name: own[some] for name, own in self._starts.items()}
        run = CubatureStepper(
            Operators(model, [self._points[i] for i in some]), "", starts, self._timeline
        ).run()
        judged = [name for name in self._states if name not in self._system.velocities.values()]
        errors = [
            np.sqrt(((run.states[n] - self._states[n][some]) ** 2).sum(axis=2).mean(axis=1))
            * self._scales[n][some]
            for n in judged
        ]
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def _work(self, ranks: Sequence[int], sites: Sequence[int]) -> float:
        """The multiplications of a run with windows of these sizes."""
        readings = max((len(part.readings) for part in self._system.forces), default=0)
        steps = (self._timeline.count - 1) * self._timeline.save_every / len(ranks)
        stepping = steps * sum(
            step_work(r, m, readings, self._dense) for r, m in zip(ranks, sites, strict=True)
        )
        rebuilding = _REBUILT_STATES * np.mean(ranks) * self._model.rank
        return stepping + (len(ranks) > 1) * (_SWITCH_WORK * len(ranks) + float(rebuilding))

    def pays(self, ranks: Sequence[int], sites: Sequence[int]) -> bool:
        whole = sum(len(own.weights) for own in self._model.chosen_sites)
        return self._work(ranks, sites) < _WORTHWHILE * self._work([self._model.rank], [whole])

    def best_count(self, accuracy: float) -> int | None:
        """The number of windows that promises the least work, or None if one basis is nearly as quick."""
        ranks = {
            count: [spread.rank(accuracy / 4) for spread in self._spreads(count)]
            for count in _COUNTS
            if _SHORTEST * count < self._timeline.count
        }
        sites = {
            count: [2 * rank * bool(self._system.forces) for rank in own] for count, own in ranks.items()
        }
        count = min(ranks, key=lambda count: self._work(ranks[count], sites[count]))
        return count if self.pays(ranks[count], sites[count]) else None

    def _by_work(self, count: int, cuts: Sequence[float]) -> list[tuple[float, float]]:
        """Pairs of a cut and a factor to try, the cheapest first. A few more modes may spare many sites."""

        def work(pair: tuple[float, float]) -> float:
            ranks = [spread.rank(pair[0]) for spread in self._spreads(count)]
            return self._work(ranks, [self._site_count(pair[1], rank) for rank in ranks])

        return sorted(product(cuts, _FACTORS), key=work) if self._system.forces else []

    def windows(self, count: int, accuracy: float) -> Windows:
        """So many windows, with the ranks and sites that reach the accuracy for the least work.

        A window keeps the modes that leave no more than a `cut` of any run.
        """
        cut = (accuracy := max(accuracy, _FINEST)) / 2
        for _ in range(6):
            if (error := self._error(found := self._windows(count, cut, None))) <= accuracy:
                break
            cut *= float(np.clip(0.7 * accuracy / error, 0.25, 0.7))
        else:
            return found
        too_few = 0.0
        for finer, factor in self._by_work(count, [cut, _FINER * cut]):
            if factor > too_few:
                if (error := self._error(tried := self._windows(count, finer, factor))) <= accuracy:
                    return tried
                too_few = factor if error > _FAR_OFF * accuracy else too_few
        return found
