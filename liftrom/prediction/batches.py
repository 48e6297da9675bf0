"""A trained model at new parameter values, times and starts, a batch of points at a time."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from liftrom.arrays import Array, Indices, Point, columns_of
from liftrom.equations.mesh_values import stated_values
from liftrom.errors import InputError
from liftrom.prediction.estimate import Twinned, some_times
from liftrom.prediction.missed_forces import measure_missed
from liftrom.prediction.starts import StartMap, Starts
from liftrom.prediction.surroundings import Neighbours, Surroundings, surroundings_of
from liftrom.prediction.trained import Trained
from liftrom.reduction.energies import energy_gap
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import Prepared
from liftrom.reduction.trajectories import Trajectories
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL
from liftrom.yardsticks import POOR

GAP_TIMES = 9
"""A lifted model's true energy costs a pass over all nodes, so its gap takes this many times at most."""
SCORES = ("energy_gap", "error_estimate", "diverged_at")
"""What a prediction says of itself. Each is NaN where it has no value."""
MISSED = "missed force"
"""One more score, which only the warnings see: the error from forces that point out of the bases."""
_EVEN_GAP = 32
"""A run with more saved times than this has them taken unevenly, since a stride could follow a period."""
_CLEARLY = 2
_MOST_UNSURVEYED = 4
"""Of a batch's points beyond the training range, so many have their missed forces measured."""
_MANY_STARTS = 64
"""A start that serves one request only is interpolated if it has so many points."""


@lru_cache(maxsize=16)
def _gap_times(count: int) -> Indices:
    return (
        np.union1d(some_times(0, count, GAP_TIMES - 2), [0, count - 1])
        if count > _EVEN_GAP
        else np.unique(np.linspace(0, count - 1, GAP_TIMES).round().astype(int))
    )


class Batch(NamedTuple):
    """The trajectories of some points, with each one's SCORES and MISSED, and those of the twin."""

    own: Trajectories
    scores: dict[str, Array]
    finer: Trajectories | None


@dataclass(frozen=True, eq=False)
class Request(Trained):
    """With checked starts, times and points. Any part of the points can be run on its own."""

    points: Sequence[Point]
    given_starts: bool = False
    """Whether the user gave starts of their own, which later requests will not share."""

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
    def surroundings(self) -> Surroundings:
        return surroundings_of(self)

    @cached_property
    def _start_maps(self) -> Callable[[int], StartMap]:
        """From the number of a start to its map. It is interpolated if that pays, and the bases allow it."""
        model, twin, many = self.model, self.twin, len(self.points) >= _MANY_STARTS
        prepared = Prepared() if self.given_starts else model.prepared
        in_memory = all(isinstance(basis, np.ndarray) for basis in model.bases.values())
        wanted = (
            many or not self.given_starts if in_memory else many and model.space.size * model.rank < 2**24
        )
        starts, make = (
            self.starts,
            partial(StartMap, model, twin, self.surroundings.ranges, self.training[0], wanted),
        )
        return lambda n: prepared.get(("start", id(starts[n]), id(twin), wanted), lambda: make(starts[n]))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def reduced_starts(self, points: Sequence[Point]) -> Starts:
        if len(self.starts) == 1:
            return self._start_maps(0).at(points, columns_of(points))
        starts = [
            self._start_maps(self.start_number(point)).at([point], columns_of([point])) for point in points
        ]
        return {name: np.concatenate([start[name] for start in starts]) for name in starts[0]}

    @property
    def shaped(self) -> str:
        """In words, the forces whose shape changes with a parameter that varies."""
        around, columns = self.surroundings, columns_of(self.points)
        varied = [name for name in around.shaping if np.ptp([*around.ranges[name], *columns[name]])]
        return " or ".join(dict.fromkeys(words for name in varied for words in around.shaping[name]))

    def _missed(self, operators: Operators, finer: Trajectories, estimate: Array) -> Array:
        """The error from forces outside the bases: from the survey or, beyond the training range, measured.

        Good models leave such a force too, so it counts only where it is clearly more than the twin sees,
        or else is nearly as much and above the tolerance by itself.
        """
        around, columns, count = self.surroundings, operators.columns, operators.count
        least = np.clip(self.tolerance or POOR, estimate / _CLEARLY, _CLEARLY * estimate)
        found = around.surveyed(columns, count, least)
        if len(beyond := np.nonzero(around.beyond(columns, count, around.shaping))[0]):
            chosen = beyond[some_times(0, len(beyond), _MOST_UNSURVEYED)]
            measured = measure_missed(self, some := [operators.points[i] for i in chosen], finer.of(chosen))
            spans = {name: float(np.ptp([*around.ranges[name], *columns[name]])) for name in around.shaping}
            found[beyond] = self.experience.calibrated(measured)[
                Neighbours(some, spans).nearest(columns, count)[beyond]
            ]
            found[found < least] = 0
        return found

    def run_twin(self, points: Sequence[Point], starts: Starts | None = None) -> Trajectories:
        assert self.twin
        operators, starts = Operators(self.twin, points), starts or self.reduced_starts(points)
        return METHODS[UNIVERSAL].stepper(operators, "", starts, self.timeline).run()

    def run(self, points: Sequence[Point]) -> Batch:
        """Step the model at these points and, for the estimates, its twin."""
        operators, starts, timeline = (
            Operators(self.model, points),
            self.reduced_starts(points),
            self.timeline,
        )
        run = METHODS[self.method].stepper(operators, self.integrator, starts, timeline).run()
        estimate: Array = np.full(len(points), np.nan)
        missed: Array = np.zeros(len(points))
        finer = None
        if self.twin:
            finer = self.run_twin(points, starts)
            twinned = Twinned(self.equation, self.twin, run, finer, starts)
            estimates = twinned.estimates(
                self.equation.judged, slice(0, timeline.count), self.experience.motions
            )
            least = self.surroundings.least_estimate(operators.columns, len(points))
            estimate = np.maximum(reduce(np.fmax, estimates.values()), least)
            missed = self._missed(operators, finer, estimate)
            estimate = np.where(missed > 0, np.fmax(missed, estimate), estimate)
        gap = energy_gap(operators, run, timeline, _gap_times(timeline.count))
        return Batch(
            run, dict(zip((*SCORES, MISSED), (gap, estimate, run.diverged_at, missed), strict=True)), finer
        )

    @property
    def components(self) -> int:
        """The number of unknowns at a node."""
        return 1 if isinstance(self.model.space, Grid) else self.model.space.components

    @property
    def _node_positions(self) -> dict[str, Array]:
        space = self.model.space
        positions = self.model.prepared.get("positions", lambda: space.coordinates(ALL))
        return {axis: positions[axis][:: self.components] for axis in space.axis_names}

    def nearest_nodes(self, probes: Sequence[Any]) -> list[int]:
        if isinstance(probes, Sized) and not len(probes):
            return []
        space = self.model.space
        positions = np.array(
            list(self._node_positions.values()) or [np.arange(float(space.size))], dtype=float
        )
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
        coordinates: dict[str, Any] = {"time": ("time", self.timeline.times)}
        taken = {"time", "point", "probe", "node", "motion_error", *SCORES, *self.equation.measured}
        for name, values in columns_of(self.points).items():
            coordinates[f"{name}_parameter" if name in taken else name] = ("point", values)
        if nodes:
            positions = {"node": np.arange(self.model.space.size)} | self._node_positions
            coordinates |= {name: ("probe", values[nodes]) for name, values in positions.items()}
            coordinates |= (
                {"component": ("component", np.arange(self.components))} if self.components > 1 else {}
            )
        return coordinates
