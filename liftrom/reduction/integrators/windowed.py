"""A cubature model's run: in its one basis or, if it has windows in time, in each of those in turn.

At a switch the state is projected on the next window, and s takes up what that does to the quadratic energy.
The lifted energy thus stays exact, and still bounds the solution. What the projection lost joins the gap.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.kernels.cubature import AUXILIARY, GAP, LAST_SUPPLIED, STATE, SUPPLIED
from liftrom.reduction.integrators.scalar import ScalarStep, Started
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.separated import Blocks, Separation, Terms
from liftrom.reduction.trajectories import Trajectories
from liftrom.reduction.windows import Window, windows_of
from liftrom.solvers.timeline import Timeline

Fields = dict[str, Array]


class _Energy:
    """Terms of degree up to 2, in a step's rotated modes. A gradient's blocks count as their energy."""

    def __init__(self, blocks: Blocks, rotations: Mapping[str, Array]) -> None:
        self._terms = []
        for (target, fields, _), parts in blocks.items():
            names, values = (*filter(None, [target]), *fields), np.array(list(parts.values()))
            for name in names:
                values = np.moveaxis(values, 1, -1) @ rotations[name]
            values = values / (len(names) if target else 1)
            self._terms.append(
                (
                    names,
                    np.array(list(parts)),
                    np.ascontiguousarray(np.moveaxis(values, 0, 1 if names else 0)),
                )
            )

    def __call__(self, theta: Array, early: Fields, late: Fields) -> Array:
        """The energy of states (points, times, rank). A staggered step pairs those of two whole steps."""
        total = np.zeros(next(iter(early.values())).shape[:2])
        for names, numbers, values in self._terms:
            if not names:
                total += (theta[:, numbers] @ values)[:, None]
            elif len(names) == 1:
                total += ((early[names[0]] + late[names[0]]) @ (theta[:, numbers] @ values.T)[..., None])[
                    ..., 0
                ] / 2
            else:
                for a, b in ((early, late), (late, early))[: 1 + (names[0] != names[1])]:
                    left = a[names[0]].reshape(total.size, -1) @ values.reshape(len(values), -1)
                    products = left.reshape(*total.shape, len(numbers), -1) @ b[names[1]][..., None]
                    total += (products[..., 0] * theta[:, None, numbers]).sum(axis=2) / (
                        1 + (names[0] != names[1])
                    )
        return total

    def stiffness(self, theta: Array, name: str) -> Array:
        """For each point, the energy of one unit in a typical mode of a field."""
        own = ((numbers, values) for names, numbers, values in self._terms if names == (name, name))
        return abs(
            sum((theta[:, n] @ np.trace(v, axis1=0, axis2=2) / len(v) for n, v in own), np.zeros(len(theta)))
        )


class _Stage:
    """One window's step, or the global model's, with what it takes to enter and to leave it."""

    def __init__(
        self, separation: Separation, terms: Terms, window: Window | None, timeline: Timeline
    ) -> None:
        self.step, system = ScalarStep(separation, terms, timeline.step, timeline.staggered), terms.system
        rotations, identity = self.step.modal.rotations, np.eye(terms.rank)
        self.modes = {name: window.modes_of(system, name) if window else identity for name in system.fields}
        self.centres = window.centres if window else dict.fromkeys(system.fields, identity[0] * 0)
        self.rotated = {
            name: np.ascontiguousarray((modes @ rotations[name]).T) for name, modes in self.modes.items()
        }
        self.energy, self.expansion = _Energy(terms.energy, rotations), _Energy(terms.expansion, rotations)


class _Prepared:
    """All of a model's steps that does not depend on the point."""

    def __init__(
        self, model: ReducedModel, names: Sequence[str], timeline: Timeline, exact: Sequence[Point] = ()
    ) -> None:
        self.separation, self._timeline = Separation(model, names, exact), timeline
        self.windows, self._stages = windows_of(model.system, model.samples), dict[int, _Stage]()
        members = self.windows.members if self.windows else ()
        # All terms come first, since each may add entries to θ.
        self._terms = [(window.terms(self.separation, model.chosen_sites), window) for window in members]

    @cached_property
    def whole(self) -> ScalarStep:
        return ScalarStep(
            self.separation, self.separation.terms, self._timeline.step, self._timeline.staggered
        )

    def stage(self, number: int) -> _Stage:
        """A window by its number or, after the last, the global model."""
        if number not in self._stages:
            terms, window = (
                self._terms[number] if number < len(self._terms) else (self.separation.terms, None)
            )
            self._stages[number] = _Stage(self.separation, terms, window, self._timeline)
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
        self._started = None if prepared.windows else prepared.whole.start(theta, start, timeline.start)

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
            return self._joined(self._theta[points], list(self._stages(points)))

    def _pair(self, fields: Fields, sign: int) -> tuple[Fields, Fields]:
        """A state as the step holds it, and the same with the positions of the whole step after or before."""
        velocities = self._model.system.velocities if self._timeline.staggered else {}
        return fields, fields | {
            q: fields[q] + sign * self._timeline.step * fields[p] for q, p in velocities.items()
        }

    def _root(
        self, stage: _Stage, theta: Array, started: Started, lifted: Array | None
    ) -> tuple[Array, Array]:
        """√(2(V + C)) at a stage's start, for which the lifted energy is what it was; and that energy."""
        assert self._prepared.windows
        both = self._pair(stage.step.fields(stage.step.vector(started.slots, STATE)[:, None]), -1)
        quadratic = (stage.energy(theta, *both) + stage.expansion(theta, *both))[:, 0]
        back = self._timeline.step / 2 * started.power  # s is the root less this over the root.
        if lifted is None:
            root = replace(started, motion=np.maximum(started.motion, self._prepared.windows.swing)).root
            return root, quadratic + (root - back / root) ** 2 / 2
        s = np.sqrt(2 * (lifted - quadratic))
        return (s + np.sqrt(s * s + 4 * back)) / 2, lifted

    def _stages(self, points: slice) -> Iterator[tuple[_Stage, Trajectories, slice, slice]]:
        """Each stage's run, with its ledger continued; and which records of it go to which saved times."""
        assert self._prepared.windows
        theta, timeline, (cuts, parts) = (
            self._theta[points],
            self._timeline,
            _parts(self._prepared.windows.times, self._timeline),
        )
        state = {name: self._start[name][points, : self._model.rank] for name in self._model.system.fields}
        lifted, first, earlier = None, None, None
        supplied: Array = np.zeros(len(theta))
        gap: Array = np.zeros(len(theta))
        for number, a, b in parts:
            stage, every = self._prepared.stage(number), timeline.save_every // cuts
            own = replace(
                timeline, count=b - a + 1, save_every=every, start=timeline.start + a * every * timeline.step
            )
            moved = {name: values - stage.centres[name] for name, values in state.items()}
            inside = {name: values @ stage.modes[name] for name, values in moved.items()}
            for name in moved:
                lost = np.einsum("pk,pk->p", moved[name], moved[name]) - np.einsum(
                    "pk,pk->p", inside[name], inside[name]
                )
                gap = gap + np.maximum(lost, 0) * (earlier or stage).energy.stiffness(theta, name)
            started = stage.step.start(theta, inside, own.start)
            root, lifted = self._root(stage, theta, started, lifted)
            run, first = stage.step.run(started, root, own), root if first is None else first
            ledger = run.energy_ledger
            # The ledger has s²/2 less its first value, and the expansion, which differs from stage to stage.
            ledger[..., AUXILIARY] += ((root - first) * (root + first) / 2)[:, None]
            ledger[..., AUXILIARY] += stage.expansion(theta, *self._pair(run.coordinates | run.ahead, 1))
            gained = ledger[:, -1, SUPPLIED] - timeline.staggered * ledger[:, -1, LAST_SUPPLIED]
            ledger[..., SUPPLIED] += supplied[:, None]
            ledger[..., GAP] += gap[:, None]
            lifted, supplied, gap, earlier = lifted + gained, supplied + gained, ledger[:, -1, GAP], stage
            state = {n: stage.centres[n] + y[:, -1] @ stage.rotated[n] for n, y in run.coordinates.items()}
            saves = slice(a // cuts + (a > 0), b // cuts + 1)
            yield stage, run, slice(saves.start * cuts - a, None, cuts), saves

    def _joined(self, theta: Array, stages: list[tuple[_Stage, Trajectories, slice, slice]]) -> Trajectories:
        """The stages' runs as one, in the coordinates of the global basis."""
        shape, first = (len(theta), self._timeline.count), stages[0][1]
        coordinates, ahead = (
            Fields({n: np.empty((*shape, self._model.rank)) for n in part})
            for part in (first.coordinates, first.ahead)
        )
        ledger, diverged_at = (
            np.empty((*shape, 4)),
            np.fmin.reduce([run.diverged_at for _, run, _, _ in stages]),
        )
        for stage, run, records, saves in stages:
            ledger[:, saves] = run.energy_ledger[:, records]
            for whole, own in ((coordinates, run.coordinates), (ahead, run.ahead)):
                for name, values in own.items():
                    np.matmul(values[:, records], stage.rotated[name], out=whole[name][:, saves])
                    if stage.centres[name].any():
                        whole[name][:, saves] += stage.centres[name]
        seconds = sum(run.seconds for _, run, _, _ in stages)
        return Trajectories(coordinates, ahead, ledger, diverged_at, seconds)
