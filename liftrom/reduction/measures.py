"""How a reduced trajectory is judged against the full one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.bases.coordinates import Projection
from liftrom.equations.statement import Equation
from liftrom.reduction.energies import Energies
from liftrom.yardsticks import AT_REST, SETTLED


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else 0.0


def regimes(train_count: int, count: int) -> Iterator[tuple[str, slice]]:
    """The training times and the later ones, each with its name, as far as a run has any."""
    both = ("train", slice(0, train_count)), ("test", slice(train_count, count))
    return ((regime, times) for regime, times in both if times.start < times.stop)


def sizes(parts: Sequence[Projection], regime: str, times: slice) -> tuple[float, float]:
    """The root mean squares of a field and of its motion. A complex field has two parts.

    The motion is 0 for a run at rest. At later times that have settled, it is that of the training times.
    """
    both = sum(part.sizes for part in parts)
    whole, motion = np.sqrt(np.asarray(both)[int(regime == "test")] / (times.stop - times.start))
    earlier = math.sqrt(np.asarray(both)[0, 1] / times.start) if times.start else 0.0
    motion = earlier if motion < SETTLED * earlier else motion
    return float(whole), float(motion) if motion > AT_REST * whole else 0.0


def distance(parts: Sequence[Projection], reduced: Sequence[Array], times: slice) -> float:
    """The root mean square, over these times, of the distance from the full run to the reduced states."""
    squares = (part.squared_errors(state)[times].mean() for part, state in zip(parts, reduced, strict=True))
    return math.sqrt(sum(squares))


def missed(parts: Sequence[Projection], rank: int, times: slice) -> float:
    """The distance from the full run to its projection on the leading modes."""
    return distance(parts, [part.coordinates[:, :rank] for part in parts], times)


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
            parts = [projections[name][index] for name in names]
            reduced = [states[name][index] for name in names]
            (whole, motion), own = sizes(parts, regime, times), distance(parts, reduced, times)
            least = missed(parts, reduced[0].shape[1], times)
            yield shared | {
                "regime": regime,
                "field": field,
                "error": finite(_ratio(own, whole)),
                "motion_error": finite(own / motion) if motion else None,
                "projection_error": finite(_ratio(least, whole)),
                "motion_projection_error": finite(least / motion) if motion else None,
                "status": "ok" if np.isfinite(reduced[0][times]).all() else "diverged",
                "sizes": [whole, motion],
                "distances": {"model": finite(own), "projection": finite(least)},
            }
