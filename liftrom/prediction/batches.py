"""A trained model at new parameter values, times and starts, a batch of points at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from liftrom.arrays import Array, Point, columns_of, spans
from liftrom.equations.mesh_values import stated_values
from liftrom.errors import InputError
from liftrom.prediction.estimate import Twinned, some_times, squared_motion
from liftrom.prediction.experience import Neighbours
from liftrom.prediction.missed_forces import MissedForces, shaping_parameters, typical_frequency
from liftrom.prediction.trained import Trained
from liftrom.reduction.energies import energy_gap
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL
from liftrom.symbolic.expressions import names_in
from liftrom.yardsticks import yardstick

GAP_TIMES = 9
"""A lifted model's true energy costs a pass over all nodes, so its gap takes this many times at most."""
SCORES = ("energy_gap", "error_estimate", "diverged_at")
"""What a prediction says of itself. Each is NaN where it has no value."""
MISSED = "missed force"
"""One more score, which only the warnings see: the error from forces that point out of the bases."""
_MOST_UNSURVEYED = 4
"""Of a batch's points beyond the training range, so many have their missed forces measured."""
Starts = dict[str, Array]


class Batch(NamedTuple):
    """The trajectories of some points, with each one's SCORES and MISSED, and those of the twin."""

    own: Trajectories
    scores: dict[str, Array]
    finer: Trajectories | None


def reduced_starts(
    model: ReducedModel,
    twin: ReducedModel | None,
    names: Sequence[str],
    states: Sequence[Any],
    points: Sequence[Point],
) -> Starts:
    """For both models: each takes the leading coordinates of those fields that they share."""
    starts = twin.reduce(names, states, points) if twin else {}
    rest = [name for name in model.system.rates if name not in starts]
    return starts | (model.reduce(names, states, points, rest) if rest else {})


@dataclass(frozen=True, eq=False)
class Request(Trained):
    """With checked starts, times and points. Any part of the points can be run on its own."""

    points: Sequence[Point]

    @property
    def batch(self) -> int:
        """Points at once, so that their trajectories take about 16 MB."""
        entries = self.timeline.count * sum(map(self.model.size, self.model.system.rates))
        return int(np.clip(2**21 // entries, 4 if entries < 2**21 else 1, 512))

    def start_number(self, point: Point) -> int:
        if len(self.starts) == 1:
            return 0
        columns = columns_of(self.training)
        distances = [
            ((values - point[name]) / (np.ptp(values) or 1)) ** 2 for name, values in columns.items()
        ]
        return int(np.argmin(sum(distances)))

    @cached_property
    def _last_starts(self) -> dict[tuple[Any, ...], Starts]:
        """Those of the batch before, which are often this one's too."""
        return {}

    @cached_property
    def _positions(self) -> dict[str, Array]:
        return self.model.space.coordinates(ALL)

    def reduced_starts(self, points: Sequence[Point]) -> Starts:
        """Points that differ only in parameters that no start or lifting uses share the work."""
        space, known = self.model.space, self._last_starts
        used = (
            names_in(*(field.value for field in self.model.system.fields.values())) | self.starts[0].symbols
        )
        names = [name for name in points[0] if name in used]
        keys: list[Any] = [(0,)] * len(points)
        if names or len(self.starts) > 1:
            keys = [(self.start_number(point), *[point[name] for name in names]) for point in points]
        distinct = dict(zip(keys, points, strict=True))
        if (wanted := tuple(distinct)) not in known:
            parts = []
            for some in spans(len(wanted), max(1, 2**20 // space.size)):
                states = [
                    self.starts[key[0]].state(space, distinct[key], self._positions) for key in wanted[some]
                ]
                own = [distinct[key] for key in wanted[some]]
                parts.append(reduced_starts(self.model, self.twin, self.equation.fields, states, own))
            known.clear()
            known[wanted] = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        places = {key: place for place, key in enumerate(wanted)}
        order = [places[key] for key in keys]
        return {name: values[order] for name, values in known[wanted].items()}

    def _neighbours(self, points: Sequence[Point], names: Sequence[str]) -> Neighbours:
        return Neighbours(
            points, {n: high - low for n, (low, high) in self.training_range.items() if n in names}
        )

    @cached_property
    def _trained_on(self) -> Neighbours:
        return self._neighbours(self.training, list(self.training_range))

    def least_estimate(self, points: Sequence[Point], output: str = "") -> Array | float:
        """What the error on each point's nearest training run allows, for the fields or for one output."""
        if (least := self.experience.least_estimates.get(output)) is None:
            return 0.0
        return least[self._trained_on.nearest(columns_of(points), len(points))[0]]

    @cached_property
    def shaping(self) -> dict[str, list[str]]:
        """The parameters that change the shape of a force, each with the names of those forces."""
        return (
            {}
            if self.learnt
            else shaping_parameters(self.equation, self.model.space, list(self.training_range))
        )

    @property
    def shaped(self) -> str:
        """Those forces in words, as far as their parameters vary."""
        ranges, columns = self.training_range, columns_of(self.points)
        varied = [n for n in self.shaping if np.ptp([*ranges[n], *columns[n]])]
        return " or ".join(dict.fromkeys(words for name in varied for words in self.shaping[name]))

    def measure_missed(self, points: Sequence[Point], finer: Trajectories) -> Array:
        """For each point, the error that forces outside the twin's bases cause. It takes all nodes."""
        assert self.twin
        equation, times, states = self.equation, self.timeline.times, finer.states
        forces = MissedForces(
            equation, self.twin, self.training[0], typical_frequency(equation, states, times)
        )
        found = np.zeros(len(points))
        for index in np.flatnonzero(np.isnan(finer.diverged_at)):
            own = {name: values[index] for name, values in states.items()}
            distances = forces.distances(points[index], own, times)
            for (field, names), distance in zip(equation.judged.items(), distances, strict=True):
                motion = math.sqrt(sum(squared_motion(own[name][None])[0] for name in names))
                whole = math.sqrt(motion**2 + sum(self.twin.mean_norms[name] for name in names))
                size = math.hypot(yardstick(whole, motion, self.experience.motions.get(field, 0.0)), distance)
                found[index] = max(found[index], distance / size if distance > 1e-8 * whole else 0.0)
        return found

    def _missed(self, points: Sequence[Point], finer: Trajectories) -> Array:
        """The same from the study's survey. Only beyond the training range is it measured anew."""
        found, known = np.zeros(len(points)), self.experience
        if not (names := list(self.shaping)):
            return found
        columns, count = columns_of(points), len(points)
        if known.surveyed:
            # It grows with the distance from the training runs, where the model's true error is known.
            trained = self._neighbours(self.training, names)
            numbers = self._neighbours(known.surveyed, names).nearest(columns, count)[0]
            theirs = trained.nearest(columns_of(known.surveyed), len(known.surveyed))[1][numbers]
            share = np.minimum(trained.nearest(columns, count)[1] / np.maximum(theirs, 1e-300), 1.5)
            found = share * np.asarray(known.missed)[numbers]
        ranges = self.training_range
        beyond = np.flatnonzero(
            np.any([(columns[n] < ranges[n][0]) | (columns[n] > ranges[n][1]) for n in names], 0)
        )
        if len(beyond):
            chosen = beyond[some_times(0, len(beyond), _MOST_UNSURVEYED)]
            measured = self.measure_missed(some := [points[i] for i in chosen], finer.of(chosen))
            spans = {name: float(np.ptp([*ranges[name], *columns[name]])) for name in names}
            found[beyond] = measured[Neighbours(some, spans).nearest(columns, count)[0][beyond]]
        return found

    def run_twin(self, points: Sequence[Point]) -> Trajectories:
        assert self.twin
        operators, starts = Operators(self.twin, points), self.reduced_starts(points)
        return METHODS[UNIVERSAL].stepper(operators, "", starts, self.timeline).run()

    def run(self, points: Sequence[Point]) -> Batch:
        """Step the model at these points and, for the estimates, its twin."""
        operators, starts, timeline = (
            Operators(self.model, points),
            self.reduced_starts(points),
            self.timeline,
        )
        run = METHODS[self.method].stepper(operators, self.integrator, starts, timeline).run()
        estimate, missed, finer = np.full(len(points), np.nan), np.zeros(len(points)), None
        if self.twin:
            finer = self.run_twin(points)
            twinned = Twinned(self.equation, self.twin, run, finer, starts)
            estimates = twinned.estimates(
                self.equation.judged, slice(0, timeline.count), self.experience.motions
            )
            estimate, missed = np.fmax.reduce(list(estimates.values())), self._missed(points, finer)
            estimate = np.maximum(estimate, self.least_estimate(points))
            estimate = np.where(missed > np.nan_to_num(estimate, posinf=np.inf), missed, estimate)
        times = some_times(0, timeline.count, GAP_TIMES)
        gap = energy_gap(
            operators, run.at(np.append(times, timeline.count - 1)), timeline.times[np.append(times, -1)]
        )
        return Batch(
            run, dict(zip((*SCORES, MISSED), (gap, estimate, run.diverged_at, missed), strict=True)), finer
        )

    @property
    def components(self) -> int:
        """The number of unknowns at a node."""
        return 1 if isinstance(self.model.space, Grid) else self.model.space.components

    @property
    def _node_positions(self) -> dict[str, Array]:
        return {axis: self._positions[axis][:: self.components] for axis in self.model.space.axis_names}

    def nearest_nodes(self, probes: Sequence[Any]) -> list[int]:
        space = self.model.space
        positions = np.array(list(self._node_positions.values()) or [np.arange(space.size)], dtype=float)
        low, high = positions.min(axis=1), positions.max(axis=1)
        slack = 2 * (high - low) / positions.shape[1] ** (1 / len(positions)) if space.axis_names else 0
        try:
            nodes, wanted = [], [np.atleast_1d(np.asarray(probe, dtype=float)) for probe in probes]
        except (TypeError, ValueError):
            raise InputError(f"probes: give a list of positions, such as [{low.tolist()}].") from None
        for probe in wanted:
            if probe.shape != low.shape or not ((low - slack <= probe) & (probe <= high + slack)).all():
                box = " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
                raise InputError(f"probe: {probe.tolist()} is not among the nodes, which span {box}.")
            nodes.append(int(((positions - probe[:, None]) ** 2).sum(axis=0).argmin()))
        return nodes

    def field_at(
        self, run: Trajectories, name: str, places: Sequence[slice], points: Sequence[Point], times: Array
    ) -> Any:
        """A field over (points, times, the nodes in these ranges), from a run at these points and times."""
        nodes = np.r_[*places]

        def part_at(part: str) -> Array:
            values = run.times(part, np.concatenate([self.model.modes(part, rows) for rows in places]))
            values += np.concatenate([self.model.mean(part, rows) for rows in places])
            values += stated_values(self.equation, self.model.space, part, points, times, nodes)
            return values

        real, *imaginary = map(part_at, self.equation.shown[name])
        return real + 1j * imaginary[0] if imaginary else real

    def coordinates(self, nodes: Sequence[int]) -> dict[str, Any]:
        coordinates: dict[str, Any] = {"time": self.timeline.times}
        taken = {"time", "point", "probe", "node", "motion_error", *SCORES, *self.equation.measured}
        for name, values in columns_of(self.points).items():
            coordinates[f"{name}_parameter" if name in taken else name] = ("point", values)
        if nodes:
            positions = {"node": np.arange(self.model.space.size)} | self._node_positions
            coordinates |= {name: ("probe", values[nodes]) for name, values in positions.items()}
            coordinates |= {"component": np.arange(self.components)} if self.components > 1 else {}
        return coordinates
