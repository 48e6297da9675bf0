"""A reduced model to use: new parameter values, times and starts, with no full model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from liftrom.arrays import Array, Point, Sliceable, columns_of, for_point
from liftrom.equations.former import System
from liftrom.equations.start import Equation, Start
from liftrom.errors import InputError, LiftromWarning
from liftrom.prediction.datasets import Reconstructed, lazy_dataset
from liftrom.reduction.integrators import Stepper, Trajectories
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.expressions import names_in

GAP_TIMES = 9
"""The true energy costs a pass over all nodes, so the gap is taken at this many times at most."""
LARGE_GAP = 0.1


@dataclass(frozen=True, eq=False)
class Trained:
    """A reduced model, and what it takes from its training where a prediction is silent."""

    method: str
    integrator: str
    model: ReducedModel
    starts: tuple[Start, ...]
    """One for all, or one for each training point, of which the nearest is taken."""
    training: tuple[Point, ...]
    timeline: Timeline

    @property
    def equation(self) -> type[Equation]:
        return self.starts[0].equation

    @property
    def training_range(self) -> dict[str, tuple[float, float]]:
        return {name: (float(v.min()), float(v.max())) for name, v in columns_of(self.training).items()}


def reconstruct(
    system: System,
    bases: Mapping[str, Sliceable],
    space: Space,
    equation: type[Equation],
    states: Mapping[str, Array],
    timeline: Timeline,
) -> xr.Dataset:
    """From one point's reduced fields, each (times, size)."""
    fields = {
        name: [Reconstructed(states[part], bases[system.fields[part].basis]) for part in parts]
        for name, parts in equation.shown.items()
    }
    return lazy_dataset(fields, space, "time", timeline.times)


@dataclass(frozen=True, eq=False)
class Request(Trained):
    """With checked starts, times and points. Any part of the points can be run on its own."""

    points: Sequence[Point]

    @property
    def batch(self) -> int:
        """Points at once, so that their trajectories take about 64 MB."""
        entries = self.timeline.count * sum(map(self.model.size, self.model.system.rates))
        return int(np.clip(2**23 // entries, 1, 512))

    def start_number(self, point: Point) -> int:
        if len(self.starts) == 1:
            return 0
        columns = columns_of(self.training)
        distances = [
            ((values - point[name]) / (np.ptp(values) or 1)) ** 2 for name, values in columns.items()
        ]
        return int(np.argmin(sum(distances)))

    def _reduced_starts(self, points: Sequence[Point]) -> dict[str, Array]:
        """Points that differ only in parameters that no start or lifting uses share the work."""
        model = self.model
        known = dict[tuple[float, ...], dict[str, Array]]()
        reduced = []
        used = names_in(*(field.value for field in model.system.fields.values()))
        used |= self.starts[0].symbols
        for point in points:
            number = self.start_number(point)
            key = (number, *(value for name, value in point.items() if name in used))
            if key not in known:
                state = self.starts[number].state(model.space, point)
                known[key] = model.reduce(self.equation.fields, [state], [point])
            reduced.append(known[key])
        return {name: np.concatenate([start[name] for start in reduced]) for name in reduced[0]}

    def run(self, points: Sequence[Point]) -> tuple[Trajectories, Array]:
        """The trajectories, and each one's energy gap: NaN for a model that is not lifted."""
        stepper = Stepper(self.model, self.integrator, points, self.timeline.step)
        trajectories = stepper.run(self._reduced_starts(points), self.timeline)
        if self.model.system.lifted_energy is None:
            return trajectories, np.full(len(points), np.nan)
        times = np.unique(np.linspace(0, self.timeline.count - 1, GAP_TIMES).round().astype(int))
        true, lifted = self.model.energies({n: s[:, times] for n, s in trajectories.states.items()}, points)
        assert lifted is not None
        gap = abs(true - lifted).max(axis=1) / np.maximum(abs(true[:, 0]), np.finfo(float).tiny)
        return trajectories, np.where(np.isnan(trajectories.diverged_at), gap, np.inf)

    def warn_of_gaps(self, gaps: Array) -> None:
        """`gaps` has one for each point. Those that diverged are infinite, and are reported as such."""
        if len(large := np.flatnonzero(np.isfinite(gaps) & (gaps > LARGE_GAP))):
            worst = large[gaps[large].argmax()]
            where = for_point(self.points[worst])
            where += f", and above {LARGE_GAP:g} for {len(large) - 1} more" if len(large) > 1 else ""
            warnings.warn(
                f"The energy gap is {gaps[worst]:.2g}{where}. Do not trust such a prediction: it has left "
                "its bases. Train nearer to it, or raise the rank.",
                LiftromWarning,
                stacklevel=3,
            )

    def nearest_nodes(self, probes: Sequence[Any]) -> list[int]:
        space = self.model.space
        positions = np.array(
            list(space.coordinates(ALL).values()) or [np.arange(float(space.size))], dtype=float
        )
        low, high = positions.min(axis=1), positions.max(axis=1)
        slack = 2 * (high - low) / space.size ** (1 / len(positions)) if space.coordinates(slice(1)) else 0
        nodes = []
        for probe in map(np.atleast_1d, probes):
            if probe.shape != low.shape or not ((low - slack <= probe) & (probe <= high + slack)).all():
                box = " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
                raise InputError(f"probe: {probe.tolist()} is not among the nodes, which span {box}.")
            nodes.append(int(((positions - probe[:, None]) ** 2).sum(axis=0).argmin()))
        return nodes

    def field_at(self, states: Mapping[str, Array], name: str, rows: slice) -> Any:
        real, *imaginary = (
            states[part] @ self.model.modes(part, rows).T for part in self.equation.shown[name]
        )
        return real + 1j * imaginary[0] if imaginary else real

    def at_nodes(self, points: Sequence[Point], nodes: Sequence[int]) -> dict[str, Any]:
        trajectories, gap = self.run(points)
        fields = {
            name: np.concatenate(
                [self.field_at(trajectories.states, name, slice(i, i + 1)) for i in nodes], -1
            )
            for name in self.equation.measured
            if nodes
        }
        return fields | {"energy_gap": gap, "diverged_at": trajectories.diverged_at}

    def coordinates(self, nodes: Sequence[int]) -> dict[str, Any]:
        coordinates: dict[str, Any] = {"time": self.timeline.times}
        taken = {"time", "point", "probe", "node", "energy_gap", "diverged_at", *self.equation.measured}
        for name, values in columns_of(self.points).items():
            coordinates[f"{name}_parameter" if name in taken else name] = ("point", values)
        if nodes:
            positions = {"node": np.arange(self.model.space.size)} | self.model.space.coordinates(ALL)
            coordinates |= {name: ("probe", values[nodes]) for name, values in positions.items()}
        return coordinates
