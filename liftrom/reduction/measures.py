"""How a reduced trajectory is judged against the full one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.bases.coordinates import Projection
from liftrom.reduction.integrators import Trajectories


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else 0.0


def relative_error(parts: Sequence[Projection], reduced: Sequence[Array], times: slice) -> float:
    """|Q - Phi Q̂| / |Q| over these times, not squared. A complex field has two parts."""
    errors = sum(part.squared_errors(state)[times].sum() for part, state in zip(parts, reduced, strict=True))
    return math.sqrt(_ratio(errors, sum(part.squared_norms()[times].sum() for part in parts)))


def projection_error(parts: Sequence[Projection], rank: int, times: slice) -> float:
    return relative_error(parts, [part.coordinates[:, :rank] for part in parts], times)


@np.errstate(all="ignore")
def measure(
    trajectory: Trajectories,
    projections: Mapping[str, Projection],
    measured: Mapping[str, tuple[str, ...]],
    energy: Array,
    lifted_energy: Array | None,
    train_count: int,
) -> list[dict[str, Any]]:
    """A row for each regime and measured field of one point's trajectory."""
    rows = []
    for regime, times in (("train", slice(0, train_count)), ("test", slice(train_count, len(energy)))):
        if times.start == times.stop:
            continue
        drift = None
        if lifted_energy is not None:
            drift = _finite(_ratio(abs(lifted_energy[times] - lifted_energy[0]).max(), abs(lifted_energy[0])))
        for field, names in measured.items():
            parts = [projections[name] for name in names]
            reduced = [trajectory.states[name][0] for name in names]
            survived = np.isfinite(reduced[0][times]).all()
            rows.append(
                {
                    "regime": regime,
                    "field": field,
                    "error": _finite(relative_error(parts, reduced, times)),
                    "projection_error": _finite(projection_error(parts, reduced[0].shape[1], times)),
                    "energy_error": _finite(abs(energy[times] - energy[0]).max()),
                    "lifted_energy_drift": drift,
                    "online_seconds": trajectory.seconds,
                    "status": "ok" if survived else "diverged",
                    "diverged_at": None if survived else _finite(trajectory.diverged_at[0]),
                }
            )
    return rows
