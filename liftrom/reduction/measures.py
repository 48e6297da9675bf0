"""How a reduced trajectory is judged against the full one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.bases.coordinates import Projection
from liftrom.equations.statement import Equation
from liftrom.reduction.energies import Energies

AT_REST = 1e-12
"""Motion below this share of the field is round-off."""


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else 0.0


def regimes(train_count: int, count: int) -> Iterator[tuple[str, slice]]:
    both = ("train", slice(0, train_count)), ("test", slice(train_count, count))
    return ((regime, times) for regime, times in both if times.start < times.stop)


def relative_errors(
    parts: Sequence[Projection], reduced: Sequence[Array], regime: str, times: slice
) -> tuple[float, float]:
    """The error over |Q|, and over |Q - its mean in time|: NaN at rest. A complex field has two parts."""
    errors = sum(part.squared_errors(state)[times].sum() for part, state in zip(parts, reduced, strict=True))
    whole, motion = sum(part.sizes[int(regime == "test")] for part in parts)
    return math.sqrt(_ratio(errors, whole)), math.sqrt(
        errors / motion
    ) if motion > AT_REST**2 * whole else math.nan


def projection_errors(
    parts: Sequence[Projection], rank: int, regime: str, times: slice
) -> tuple[float, float]:
    return relative_errors(parts, [part.coordinates[:, :rank] for part in parts], regime, times)


@np.errstate(all="ignore")
def measure(
    equation: Equation,
    states: Mapping[str, Array],
    projections: Mapping[str, Projection],
    energies: Energies,
    index: int,
    train_count: int,
) -> Iterator[dict[str, Any]]:
    """A row for each regime and measured field of one point. Arrays lead with the points."""
    balance = energies.true[index] - energies.supplied[index]
    mass = sum((states[name][index] ** 2).sum(axis=-1) for name in equation.mass)
    for regime, times in regimes(train_count, len(balance)):
        shared = {"energy_error": finite(abs(balance[times] - balance[0]).max()), "lifted_energy_drift": None}
        if energies.lifted_change is not None:
            drift = abs(energies.lifted_change[index, times]).max()
            shared["lifted_energy_drift"] = finite(_ratio(drift, energies.motion[index]))
        if isinstance(mass, np.ndarray):
            shared["mass_error"] = finite(_ratio(abs(mass[times] - mass[0]).max(), mass[0]))
        for field, names in equation.measured.items():
            parts, reduced = (
                [projections[name][index] for name in names],
                [states[name][index] for name in names],
            )
            error, motion_error = relative_errors(parts, reduced, regime, times)
            floor, motion_floor = projection_errors(parts, reduced[0].shape[1], regime, times)
            yield shared | {
                "regime": regime,
                "field": field,
                "error": finite(error),
                "motion_error": finite(motion_error),
                "projection_error": finite(floor),
                "motion_projection_error": finite(motion_floor),
                "status": "ok" if np.isfinite(reduced[0][times]).all() else "diverged",
            }
