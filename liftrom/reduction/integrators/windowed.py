"""A cubature model's run: in its one basis or, if it has windows in time, in each of those in turn.

At a switch the state is projected on the next window, and s takes up what that does to the quadratic energy.
The lifted energy thus stays exact, and still bounds the solution. What the projection lost joins the gap.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.kernels.cubature_slots import AUXILIARY, GAP, LAST_SUPPLIED, STATE, SUPPLIED
from liftrom.reduction.integrators.scalar import ScalarStep, Started
from liftrom.reduction.integrators.stage import Stage
from liftrom.reduction.operators import Operators
from liftrom.reduction.passages import Passage, WindowedTrajectories
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.separated import Separation
from liftrom.reduction.trajectories import Fields, Trajectories
from liftrom.reduction.windows import windows_of
from liftrom.solvers.timeline import Timeline


class _Prepared:
    """All of a model's steps that does not depend on the point."""

    def __init__(
        self, model: ReducedModel, names: Sequence[str], timeline: Timeline, exact: Sequence[Point] = ()
    ) -> None:
        self.separation, self._timeline = Separation(model, names, exact), timeline
        self.windows, self._stages = windows_of(model.system, model.samples), dict[int, Stage]()
        members = self.windows.members if self.windows else ()
        # All terms come first, since each may add entries to θ.
        self._terms = [(window.terms(self.separation, model.chosen_sites), window) for window in members]

    @cached_property
    def whole(self) -> ScalarStep:
        return ScalarStep(
            self.separation, self.separation.terms, self._timeline.step, self._timeline.staggered
        )

    def stage(self, number: int) -> Stage:
        """A window by its number or, after the last, the global model."""
        if number not in self._stages:
            terms, window = (
                self._terms[number] if number < len(self._terms) else (self.separation.terms, None)
            )
            self._stages[number] = Stage(self.separation, terms, window, self._timeline)
        return self._stages[number]


def _parts(times: Array, timeline: Timeline) -> tuple[int, list[tuple[int, int, int]]]:
    """Into how many parts to cut the time between two saves; and each stage's number, first and last part.

    Windows change at a record, so records are taken often enough for that.
    """
    most = max(1, int(np.diff(times).min() / 4 / timeline.step * (1 + 1e-9)))
    every = next(n for n in range(min(most, timeline.save_every), 0, -1) if timeline.save_every % n == 0)
    last = (timeline.count - 1) * (cuts := timeline.save_every // every)
    ends = (
        np.clip(np.round((times[1:] - timeline.start) / (every * timeline.step)), 0, last)
        .astype(int)
        .tolist()
    )
    return cuts, [(number, a, b) for number, (a, b) in enumerate(pairwise([0, *ends, last])) if a < b]


class CubatureStepper:
    """A cubature model, set up for some parameter points, their starts and a timeline."""

    @np.errstate(all="ignore")
    def __init__(
        self, operators: Operators, _integrator: str, start: Mapping[str, Array], timeline: Timeline
    ) -> None:
        model, names = operators.model, tuple(operators.columns)
        key = ("cubature", names, timeline.step, timeline.staggered)
        prepared = model.prepared.get(key, lambda: _Prepared(model, names, timeline))
        theta, served = prepared.separation.at(operators.columns, operators.count)
        if not served.all():
            unserved = ~served
            prepared = _Prepared(
                model, names, timeline, [operators.points[i] for i in np.flatnonzero(unserved).tolist()]
            )
            theta = prepared.separation.at(operators.columns, operators.count, unserved)[0]
        self._model, self._prepared, self._theta, self._start, self._timeline = (
            model,
            prepared,
            theta,
            start,
            timeline,
        )
        self._started = None
        if not prepared.windows:
            turned = {n: start[n][:, : model.rank] @ own for n, own in prepared.whole.modal.rotations.items()}
            self._started = prepared.whole.start(theta, turned, timeline.start)

    @property
    def dense_products(self) -> int:
        """How many times the rank squared the linear part of a step in the global basis costs."""
        modal = self._prepared.whole.modal
        return len(self._model.system.pairs) ** 2 * (6 if modal.dense else int(modal.coupled))

    def run(self, points: slice = slice(None)) -> Trajectories:
        if self._started:
            started = self._started.of(points)
            return self._prepared.whole.run(started, started.root, self._timeline)
        with np.errstate(all="ignore"):
            return self._in_windows(points)

    def _pair(self, fields: Fields, sign: int) -> tuple[Fields, Fields]:
        """A state as the step holds it, and the same with the positions of the whole step after or before."""
        velocities = self._model.system.velocities if self._timeline.staggered else {}
        return fields, fields | {
            q: fields[q] + sign * self._timeline.step * fields[p] for q, p in velocities.items()
        }

    def _root(
        self, stage: Stage, theta: Array, started: Started, lifted: Array | None
    ) -> tuple[Array, Array]:
        """√(2(V + C)) at a stage's start, for which the lifted energy is what it was; and that energy."""
        assert self._prepared.windows
        both = self._pair(stage.step.fields(stage.step.vector(started.slots, STATE)[:, None]), -1)
        quadratic = stage.energy(theta, *both)[:, 0]
        back = self._timeline.step / 2 * started.power  # s is the root less this over the root.
        if lifted is None:
            root = replace(started, motion=np.maximum(started.motion, self._prepared.windows.swing)).root
            return root, quadratic + (root - back / root) ** 2 / 2
        s = np.sqrt(2 * (lifted - quadratic))
        return (s + np.sqrt(s * s + 4 * back)) / 2, lifted

    def _ledger(self, stage: Stage, theta: Array, run: Trajectories, earlier: dict[int, Array]) -> Array:
        """A stage's ledger, with what the `earlier` stages add to its entries."""
        ledger = run.energy_ledger.copy()
        for entry, values in earlier.items():
            ledger[..., entry] += values[:, None]
        # The ledger has s²/2 less its first value, and the expansion, which differs from stage to stage.
        ledger[..., AUXILIARY] += stage.expansion(theta, *self._pair(run.coordinates | run.ahead, 1))
        return ledger

    def _in_windows(self, points: slice) -> Trajectories:
        assert self._prepared.windows
        theta, timeline, passages = self._theta[points], self._timeline, list[Passage]()
        cuts, parts = _parts(self._prepared.windows.times, timeline)
        fields = {name: self._start[name][points, : self._model.rank] for name in self._model.system.fields}
        lifted, first, earlier, every = None, None, None, timeline.save_every // cuts
        supplied: Array = np.zeros(len(theta))
        gap: Array = np.zeros(len(theta))
        for number, a, b in parts:
            stage = self._prepared.stage(number)
            own = Timeline(
                timeline.step, b - a + 1, every, timeline.start + a * every * timeline.step, timeline.scheme
            )
            inside, lost = stage.entered(theta, fields, earlier)
            started = stage.step.start(theta, inside, own.start, first=earlier is None, brief=True)
            root, lifted = self._root(stage, theta, started, lifted)
            run, first, gap = stage.step.run(started, root, own), root if first is None else first, gap + lost
            before = {SUPPLIED: supplied, AUXILIARY: (root - first) * (root + first) / 2, GAP: gap}
            saves = slice(a // cuts + (a > 0), b // cuts + 1)
            records, ledger = (
                slice(saves.start * cuts - a, None, cuts),
                partial(self._ledger, stage, theta, run, before),
            )
            passages.append(Passage(run, stage.modes, stage.centres, records, saves, ledger))
            last = run.energy_ledger[:, -1]
            gained = last[:, SUPPLIED] - timeline.staggered * last[:, LAST_SUPPLIED]
            lifted, supplied, gap, earlier = lifted + gained, supplied + gained, gap + run.gap, stage
            fields = {name: values[:, -1] for name, values in run.coordinates.items()}
        return WindowedTrajectories(passages, gap)
