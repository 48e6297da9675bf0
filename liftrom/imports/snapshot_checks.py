"""The checks of a run that need no equation: unwritten snapshots, its velocities, and the stated start."""

from collections.abc import Iterator

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.imports.balance import SIDES, Sample, relative_misfit, scattered, strides, take_sample
from liftrom.imports.runs import ImportedRun
from liftrom.imports.start_velocity import noise_level

_JUMP = 3
"""A step from zero is a jump if it is so many times as large as the two steps beside it."""
_POSITION_SLACK, _VELOCITY_SLACK = 0.01, 0.05
"""How far a stated start may be from a run's, as shares of the run's motion and of its velocity."""


def _size(values: Array) -> float:
    """The root mean square, over the nodes and any times, of the length of (parts, ...)."""
    return float(np.sqrt(np.mean(values**2) * len(values)))


def check_written(run: ImportedRun) -> None:
    """Refuse a run that begins or ends with zeros from which it jumps, as a preallocated array does."""
    count, times = run.timeline.count, run.timeline.times
    with run.opened_positions() as read:
        for end, numbers in (("first", range(count)), ("last", range(count)[::-1])):
            zeros = next((k for k, n in enumerate(numbers) if read(n, n + 1).any()), 0)
            if not zeros or zeros + 3 > count:
                continue
            beside = np.array([read(n, n + 1).ravel() for n in numbers[zeros : zeros + 3]])
            if np.linalg.norm(beside[0]) > _JUMP * np.linalg.norm(np.diff(beside, axis=0), axis=1).max():
                time, many = times[numbers[zeros]], f" {zeros:,} snapshots of {run.source} are"
                which = many if zeros > 1 else f" snapshot of {run.source} is"
                way_out = "Save the start there" if end == "first" else f"Set [time] end = {time:.10g}"
                raise run.error(
                    f"the {end}{which} all zero, and the field jumps at t = {time:.10g}, as if a part of the "
                    f"array was never written. {way_out}, or save only what the solver wrote."
                )


def check_fixed(run: ImportedRun, fixed: Indices) -> None:
    """Refuse a run in which the nodes that the matrices fix move."""
    count = run.timeline.count
    with run.opened_positions() as read:
        fields = np.hstack([read(n, n + 1) for n in (0, *scattered(8, count).tolist(), count - 1)])
    if (moved := abs(fields[..., fixed] - fields[:, :1, fixed]).max()) > 0.01 * abs(fields).max():
        raise run.error(
            f"the fixed nodes move by {moved:.3g} in {run.source}. Check which are fixed, and that the nodes "
            "are in the matrices' order."
        )


def _rate_misfit(sample: Sample, field: int, rate: int) -> float:
    """How far one field is from being the rate at which another changes."""
    tests, means = sample.motion(field).T, np.einsum("sj,tjn->stn", SIDES[1], sample.states[:, :, rate])
    return relative_misfit(sample.difference(field, 1) @ tests, means @ tests)


def velocity_doubt(run: ImportedRun) -> str | None:
    """Whether the velocities in files are the rates of their fields. Swapped ones are refused."""
    fields = run.equation.fields
    for position, velocity in run.equation.velocities.items():
        if velocity in run.derived:
            continue
        q, p, misfits = fields.index(position), fields.index(velocity), []
        for stride in strides(run):
            if (sample := take_sample(run, stride)).is_at_rest or sample.turn > 1:
                continue
            misfits.append(off := _rate_misfit(sample, q, p))
            # A solver that staggers its velocities leaves them half a step off.
            if off < 0.1 + sample.turn / 2 / stride:
                break
            if _rate_misfit(sample, p, q) < 0.1:
                raise run.error(
                    f"{position} and {velocity} are swapped: {run.source} is the rate at which the other "
                    "changes. Exchange the two."
                )
        else:
            if misfits:
                return (
                    f"the velocities are {min(misfits):.0%} off the rate at which {run.source} changes. "
                    f"Check that they are not momenta, and check `times`. Without {velocity}, it is derived."
                )
    return None


def start_distances(run: ImportedRun, stated: Array) -> Iterator[tuple[str, float, bool]]:
    """The fields in which a state, (fields, nodes), is not the run's first snapshot.

    Each comes with the distance, relative to the snapshot's size, and whether it is stated as zero.
    """
    equation, count = run.equation, run.timeline.count
    with run.opened() as read:
        first = read(0, min(count, 12 if run.size <= 2**20 else 5))
        spread = np.hstack([first[:, :1], *(read(n, n + 1) for n in scattered(6, count).tolist())])
    positions = {velocity: position for position, velocity in equation.velocities.items()}
    for name, parts in equation.shown.items():
        rows = [equation.fields.index(part) for part in parts]
        own, moving = first[rows], spread[rows]
        if name in run.fitted:
            error = 2 * run.fitted[name].error
        elif name in run.derived:  # The next term of the one-sided difference, with a margin.
            history = first[equation.fields.index(positions[name]), :5]
            error = 2 * _size(np.diff(history, len(history) - 1, axis=0)) / run.timeline.spacing
        else:
            # Snapshots that are far apart look like strong noise, but the first of them is still exact.
            error = min(
                3 * noise_level(np.hstack(list(own))), 0.1 * _size(moving - own.mean(axis=1)[:, None])
            )
        if name in positions:
            scale, slack = _size(moving), _VELOCITY_SLACK
        else:
            scale, slack = _size(moving - moving.mean(axis=1, keepdims=True)), _POSITION_SLACK
        distance = _size(stated[rows] - own[:, 0])
        if distance > slack * scale + error + 1e-6 * _size(own[:, 0]):
            yield name, distance / (max(scale, _size(own[:, 0])) or distance), not stated[rows].any()
