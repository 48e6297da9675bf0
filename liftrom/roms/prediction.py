"""A reduced model to use: new parameter values, times and starts, with no full model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from liftrom.arrays import Array, Point
from liftrom.errors import InputError, LiftromWarning
from liftrom.models.fields import Reconstructed, lazy_dataset
from liftrom.models.space import ALL
from liftrom.models.start import Equation, Start
from liftrom.models.timeline import Timeline
from liftrom.roms.integrators import Stepper, Trajectories
from liftrom.roms.reduced import ReducedModel, columns_of
from liftrom.symbolic.expressions import parse_expression

GAP_TIMES = 9
"""The true energy costs a pass over all nodes, so the gap is taken at this many times at most."""
MAX_SAVED, MAX_STEPS = 10**7, 10**10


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
    model: ReducedModel, equation: type[Equation], states: Mapping[str, Array], timeline: Timeline
) -> xr.Dataset:
    """From one point's reduced fields, each (times, size)."""
    fields = {
        name: [Reconstructed(states[part], model.bases[model.system.fields[part].basis]) for part in parts]
        for name, parts in equation.shown.items()
    }
    return lazy_dataset(fields, model.space, "time", timeline.times)


@dataclass(frozen=True, eq=False)
class Request(Trained):
    """With checked starts, times and points. Any part of the points can be run on its own."""

    points: Sequence[Point]

    @property
    def batch(self) -> int:
        """Points at once, so that their trajectories take about 64 MB."""
        entries = self.timeline.count * sum(map(self.model.size, self.model.system.rates))
        return int(np.clip(2**23 // entries, 1, 512))

    def _start_number(self, point: Point) -> int:
        if len(self.starts) == 1:
            return 0
        columns = columns_of(self.training)
        distances = [
            ((values - point[name]) / (np.ptp(values) or 1)) ** 2 for name, values in columns.items()
        ]
        return int(np.argmin(sum(distances)))

    def _reduced_starts(self, points: Sequence[Point]) -> dict[str, Array]:
        """Points that differ only in parameters that no start or lifting uses share the work."""
        model, known, reduced = self.model, dict[tuple[float, ...], dict[str, Array]](), []
        used = {symbol.name for field in model.system.fields.values() for symbol in field.value.free_symbols}
        used |= self.starts[0].symbols
        for point in points:
            number = self._start_number(point)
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


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}: {value!r} is not a finite number.")


def _checked_points(points: Sequence[Point], ranges: dict[str, tuple[float, float]]) -> list[Point]:
    if not len(points):
        raise InputError("There are no parameter points to predict for.")
    fixed, checked = {name: low for name, (low, high) in ranges.items() if low == high}, list[Point]()
    for point in (fixed | dict(point) for point in points):
        if unknown := sorted(point.keys() - ranges.keys()):
            raise InputError(
                f"{unknown[0]} is not a parameter of this model. It has {', '.join(ranges) or 'none'}."
            )
        if missing := sorted(ranges.keys() - point.keys()):
            raise InputError(f"{missing[0]} needs a value, such as {missing[0]}={ranges[missing[0]][1]:g}.")
        checked.append({name: _number(name, point[name]) for name in ranges})
    for name, (low, high) in ranges.items():
        if outside := [point[name] for point in checked if not low <= point[name] <= high]:
            more = f" (and {len(outside) - 1} more)" if len(outside) > 1 else ""
            warnings.warn(
                f"{name}={outside[0]:.15g}{more} is outside the training range [{low:g}, {high:g}].",
                LiftromWarning,
                stacklevel=4,
            )
    return checked


def checked_timeline(
    usual: Timeline, end: float | None, step: float | None, save_every: int | None
) -> Timeline:
    if step is not None and _number("step", step) <= 0:
        raise InputError(f"step: {step} must be above zero.")
    if save_every is not None and (save_every < 1 or int(save_every) != save_every):
        raise InputError(f"save_every: {save_every} must be a whole number from 1 up.")
    timeline = replace(usual, step=step or usual.step, save_every=int(save_every or usual.save_every))
    end = float(usual.times[-1]) if end is None else _number("end", end)
    saved = (end - timeline.start) / timeline.spacing
    if saved > MAX_SAVED or saved * timeline.save_every > MAX_STEPS:
        raise InputError(f"end: {end:g} takes more than {MAX_SAVED:,} saved times or {MAX_STEPS:,} steps.")
    if timeline.count_until(end) < 2:
        raise InputError(
            f"end: {end:g} is before the first saved time, {timeline.start + timeline.spacing:g}."
        )
    return replace(timeline, count=timeline.count_until(end))


def _checked_field(rom: Trained, name: str, value: Any) -> Any:
    space, kinds = rom.model.space, rom.equation.starts
    if name not in kinds:
        raise InputError(f"{name} is not a starting field of this model. It has {', '.join(kinds)}.")
    if isinstance(value, str | int | float):
        names = [*rom.training_range, *space.coordinates(slice(1))]
        try:
            return parse_expression(value, names, allow_complex=kinds[name] is complex)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if np.shape(value) not in (space.shape, (space.size,)):
        raise InputError(f"{name}: its shape is {np.shape(value)}, but the model's nodes are {space.shape}.")
    return np.ravel(value)


def prepare(
    rom: Trained,
    points: Sequence[Point],
    starts: Mapping[str, Any],
    end: float | None,
    step: float | None,
    save_every: int | None,
) -> Request:
    fields = {name: _checked_field(rom, name, value) for name, value in starts.items()}
    replaced = {"phi_t0"} if "varphi0" in fields else set()
    merged = tuple(
        replace(start, fields={n: f for n, f in start.fields.items() if n not in replaced} | fields)
        for start in rom.starts
    )
    timeline = checked_timeline(rom.timeline, end, step, save_every)
    checked = _checked_points(points, rom.training_range)
    return Request(rom.method, rom.integrator, rom.model, merged, rom.training, timeline, checked)
