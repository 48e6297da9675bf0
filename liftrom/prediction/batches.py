"""A trained model at new parameter values, times and starts, a batch of points at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, columns_of, for_point, spans
from liftrom.errors import InputError, warn
from liftrom.prediction.estimate import BEYOND_TRAINING, DOUBTFUL, Twinned
from liftrom.prediction.trained import Trained
from liftrom.reduction.energies import energy_gap
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.spaces.space import ALL
from liftrom.symbolic.expressions import names_in

GAP_TIMES = 9
"""A lifted model's true energy costs a pass over all nodes, so its gap takes this many times at most."""
LARGE_GAP = 0.1
SCORES = ("energy_gap", "error_estimate", "diverged_at")
"""What a prediction says of itself. Each is NaN where it has no value."""
_BLIND = "Beyond the training times or range it can be ten times too low. Verify it with --check."
Starts = dict[str, Array]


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

    def run(self, points: Sequence[Point]) -> tuple[Trajectories, dict[str, Array]]:
        """The trajectories, and each one's SCORES."""
        operators, starts, timeline = (
            Operators(self.model, points),
            self.reduced_starts(points),
            self.timeline,
        )
        run = METHODS[self.method].stepper(operators, self.integrator, starts, timeline).run()
        times = np.unique(np.linspace(0, timeline.count - 1, GAP_TIMES).round().astype(int))
        estimate = np.full(len(points), np.nan)
        if self.twin:
            finer = METHODS[UNIVERSAL].stepper(Operators(self.twin, points), "", starts, timeline).run()
            twinned = Twinned(self.equation, self.twin, run, finer, starts)
            estimate = np.fmax.reduce(
                list(twinned.estimates(self.equation.judged, slice(0, timeline.count)).values())
            )
        gap = energy_gap(operators, run.at(times), timeline.times[times])
        return run, dict(zip(SCORES, (gap, estimate, run.diverged_at), strict=True))

    def _beyond_training(self) -> Any:
        """For each point."""
        columns, beyond = columns_of(self.points), self.timeline.times[-1] > self.trained_until
        for name, (low, high) in self.training_range.items():
            beyond = beyond | (columns[name] < low) | (columns[name] > high)
        return beyond

    def warn_of_doubts(self, scores: Mapping[str, Array]) -> None:
        """For all the points. Those that diverged are reported as such."""
        estimates, limit = scores["error_estimate"], self.tolerance or DOUBTFUL
        blind = np.where(self._beyond_training() & (estimates <= limit), estimates, 0)
        # A gap only adds to the estimate's doubt: that of a standing kink does not change its motion.
        gaps = np.where(estimates <= limit, 0, scores["energy_gap"])
        for words, values, most, advice in (
            ("error estimate", estimates, limit, "Train nearer to it, or raise the rank."),
            ("error estimate", blind, DOUBTFUL / BEYOND_TRAINING, _BLIND),
            ("energy gap", gaps, LARGE_GAP, "It has left its bases, so do not trust it."),
        ):
            if len(large := np.flatnonzero(np.isnan(scores["diverged_at"]) & (values > most))):
                worst = large[values[large].argmax()]
                more = f", as it is for {len(large) - 1} more" if len(large) > 1 else ""
                value = f"{values[worst]:.2g}" if np.isfinite(values[worst]) else "infinite"
                warn(f"The {words} is {value}{for_point(self.points[worst])}, above {most:g}{more}. {advice}")

    def nearest_nodes(self, probes: Sequence[Any]) -> list[int]:
        space = self.model.space
        positions = np.array(list(self._positions.values()) or [np.arange(float(space.size))], dtype=float)
        low, high = positions.min(axis=1), positions.max(axis=1)
        slack = 2 * (high - low) / space.size ** (1 / len(positions)) if self._positions else 0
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

    def field_at(self, run: Trajectories, name: str, places: Sequence[slice]) -> Any:
        """(points, times, the nodes in these ranges)"""

        def part_at(part: str) -> Array:
            values = run.times(part, np.concatenate([self.model.modes(part, rows) for rows in places]))
            values += np.concatenate([self.model.mean(part, rows) for rows in places])
            return values

        real, *imaginary = map(part_at, self.equation.shown[name])
        return real + 1j * imaginary[0] if imaginary else real

    def coordinates(self, nodes: Sequence[int]) -> dict[str, Any]:
        coordinates: dict[str, Any] = {"time": self.timeline.times}
        taken = {"time", "point", "probe", "node", "motion_error", *SCORES, *self.equation.measured}
        for name, values in columns_of(self.points).items():
            coordinates[f"{name}_parameter" if name in taken else name] = ("point", values)
        if nodes:
            positions = {"node": np.arange(self.model.space.size)} | self._positions
            coordinates |= {name: ("probe", values[nodes]) for name, values in positions.items()}
        return coordinates
