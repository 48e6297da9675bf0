"""Checking what a user asks of a reduced model: its points, times and starts."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from liftrom.arrays import Point, describe_point
from liftrom.equations.system import TIME
from liftrom.errors import InputError, LiftromWarning, warn
from liftrom.prediction.batches import Request
from liftrom.prediction.fixed_values import check_fixed_nodes
from liftrom.prediction.surroundings import surroundings_of
from liftrom.prediction.trained import Trained
from liftrom.reduction.sources import LOAD_DOUBT, miss_name
from liftrom.reduction.windows import in_one_basis
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.assembly import as_one_field, marker
from liftrom.spaces.space import places_of
from liftrom.symbolic.expressions import parse_expression

MAX_SAVED, MAX_STEPS = 10**7, 10**10


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}: {value!r} is not a finite number.")


def _checked_points(points: Sequence[Point], ranges: dict[str, tuple[float, float]]) -> list[Point]:
    if not isinstance(points, Collection) or not all(hasattr(kind, "keys") for kind in {*map(type, points)}):
        example = {name: high for name, (_, high) in ranges.items()}
        raise InputError(f"points: give a list with one mapping for each point, such as [{example}].")
    if not len(points):
        raise InputError("There are no parameter points to predict for.")
    fixed = {name: low for name, (low, high) in ranges.items() if low == high}
    whole = [{**fixed, **point} for point in points] if fixed else points
    for point in (point for point in whole if point.keys() != ranges.keys()):
        if unknown := sorted(point.keys() - ranges.keys()):
            raise InputError(
                f"{unknown[0]} is not a parameter of this model. It has {', '.join(ranges) or 'none'}."
            )
        missing = min(ranges.keys() - point.keys())
        raise InputError(f"{missing} needs a value, such as {missing}={ranges[missing][1]:g}.")
    checked: list[Any] = [{} for _ in whole]
    for name, (low, high) in ranges.items():
        values = [point[name] for point in whole]
        if {*map(type, values)} != {float} or not math.isfinite(sum(values)):
            values = [_number(name, value) for value in values]
        for point, value in zip(checked, values, strict=True):
            point[name] = value
        if outside := [value for value in values if not low <= value <= high]:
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
    if end is None and step is None and save_every is None and usual.count > 1:
        return usual
    dt = usual.step if step is None else _number("step", step)
    if dt <= 0:
        raise InputError(f"step: {step} must be above zero.")
    every = usual.save_every if save_every is None else _number("save_every", save_every)
    if every < 1 or every % 1:
        raise InputError(f"save_every: {save_every} must be a whole number from 1 up.")
    timeline = replace(usual, step=dt, save_every=int(every))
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
    count = space.shape[-1] if marker(0) in places_of(space) else 1
    is_vector = count > 1 and isinstance(value, list | tuple) and len(value) == count
    if is_vector or isinstance(value, str | int | float):
        names, may_be_complex = [*rom.training_range, *places_of(space)], kinds[name] is complex
        try:
            parts = [
                parse_expression(own, names, allow_complex=may_be_complex)
                for own in (value if is_vector else [value])
            ]
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if count > len(parts) and parts != [0]:
            raise InputError(f"{name}: it has {count} components. Give a list of them in Python, or a file.")
        return as_one_field(parts) if is_vector else parts[0]
    if np.shape(value) not in (space.shape, (space.size,)):
        raise InputError(f"{name}: its shape is {np.shape(value)}, but the model's nodes are {space.shape}.")
    return np.ravel(value)


def _warn_of_borrowed_starts(request: Request) -> None:
    """Where the training runs start apart, nothing says how the start depends on the parameters."""
    if not (new := next((point for point in request.points if point not in request.training), None)):
        return
    states = (start.state(request.model.space, new) for start in request.starts)
    first = next(states)
    # Derived velocities differ a little even where the starts do not.
    if any(np.linalg.norm(state - first) > 1e-2 * np.linalg.norm(first) for state in states):
        nearest = request.training[request.start_number(new)]
        warnings.warn(
            f"The training runs start differently, and {describe_point(new)} only borrows the start of the "
            f"nearest, {describe_point(nearest)}. Give its own as {' and '.join(request.equation.starts)}, "
            "here or under [model].",
            LiftromWarning,
            stacklevel=4,
        )


def _warn_of_a_start_outside_the_bases(request: Request) -> None:
    """The energy gap cannot show this: it sees only what the bases kept."""
    model, start = request.model, request.reduced_starts(request.points[:1])
    sizes = {
        name: [(start[name][0, :rank] ** 2).sum() for rank in (model.rank, None)]
        for name in request.equation.fields
    }
    negligible = 0.01**2 * sum(size for _, size in sizes.values())
    for name, parts in request.equation.shown.items():
        kept, whole = np.sum([sizes[part] for part in parts], axis=0)
        if whole - kept > max(0.1**2 * whole, negligible):
            warnings.warn(
                f"The basis misses {math.sqrt(1 - kept / whole):.0%} of this start's {name}, so the "
                "prediction is at least that far off. Train on starts like it.",
                LiftromWarning,
                stacklevel=4,
            )
            return


def _warn_of_moving_loads(rom: Trained, timeline: Timeline) -> None:
    """The twin shares their interpolation, so the estimate cannot show what that misses."""
    model = rom.model
    forms = [t.form for rate in model.system.rates.values() for t in rate if t.timed]
    if not (moving := [form for form in forms if TIME in form.varies_with(model.space)]):
        return
    if timeline.times[-1] > (end := rom.timeline.times[-1]):
        warn(f"A load that changes its shape is known only up to t = {end:g}. Give the study a later end.")
    if (miss := max(float(np.max(model.moments.get(miss_name(form), 0))) for form in moving)) > LOAD_DOUBT:
        warn(
            f"A load that changes its shape is followed only to {miss:.1g}, which error_estimate leaves out."
        )


def _warn_of_a_larger_step(rom: Trained, timeline: Timeline) -> None:
    """The twin takes the same step, so the estimate cannot show its error."""
    if (factor := timeline.step / rom.timeline.step) > 1 + 1e-9:
        known = rom.experience.step_error
        size = f"about {known * factor**2:.2g} of the motion" if known else f"{factor**2:.3g} times as large"
        warn(
            f"step: {timeline.step:g} is larger than the study's {rom.timeline.step:g}. The error of the "
            f"step is then {size}, and error_estimate leaves it out. Keep the study's step."
        )


def prepare(
    rom: Trained,
    points: Sequence[Point],
    starts: Mapping[str, Any],
    end: float | None,
    step: float | None,
    save_every: int | None,
    estimate: bool = True,
) -> Request:
    fields = {name: _checked_field(rom, name, value) for name, value in starts.items()}
    changes: dict[str, Any] = {
        "timeline": checked_timeline(rom.timeline, end, step, save_every),
        "twin": rom.twin if estimate else None,
    }
    if fields:  # Windows in time serve only the motions that follow from the study's own start.
        twin, own = changes["twin"], tuple(start.with_fields(fields) for start in rom.starts)
        changes |= {"model": in_one_basis(rom.model), "twin": twin and in_one_basis(twin)}
        changes |= {"starts": own, "given_starts": True}
    request = Request(**vars(rom) | changes, points=_checked_points(points, surroundings_of(rom).ranges))
    if len(rom.starts) > 1 and next(iter(rom.equation.starts)) not in fields:
        _warn_of_borrowed_starts(request)
    if fields:
        check_fixed_nodes(request, rom.starts)
        _warn_of_a_start_outside_the_bases(request)
    _warn_of_moving_loads(rom, request.timeline)
    _warn_of_a_larger_step(rom, request.timeline)
    if estimate and rom.predates_estimates:
        warn("This model is older than liftrom's error estimates. Run its study again to get one.")
    return request
