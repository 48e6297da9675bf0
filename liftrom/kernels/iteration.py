"""When an implicit step's sweeps have reached round-off, and the full model's first guess."""

import math

import numpy as np

from liftrom.kernels.cache import kernel

MAX_SWEEPS = 100
GOING, SETTLED, STALLED = 0, 1, 2
_EPSILON = float(np.finfo(float).eps)

HISTORY = 4
EXTRAPOLATION = np.array(
    [[(-1) ** age * math.comb(known, age + 1) for age in range(HISTORY)] for known in range(HISTORY + 1)],
    dtype=float,
)
"""Row k continues the polynomial through the last k values, newest first, by one step."""


@kernel
def judge(sweep: int, change: float, previous: float, size: float, rate: float) -> tuple[int, float]:
    """Whether an iteration goes on, has settled or has stalled, and its rate of contraction.

    The error after a sweep is about rate × change, so no sweep is spent only to confirm the last.
    A step's first sweep borrows the rate of the step before, raised so that it is soon measured anew.
    """
    if not (math.isfinite(change) and math.isfinite(size)):
        return STALLED, 1.0
    round_off = _EPSILON * size
    # A change of exactly zero must not give a rate that no raising brings back.
    rate = min(1.0, 1.2 * rate) if sweep == 0 else max(change, round_off / 64) / previous
    if change <= 2 * round_off or change * rate <= (1 - rate) * round_off / 4:
        return SETTLED, min(rate, 1.0)
    if sweep > 0 and rate >= 1 and change <= 1000 * round_off:  # Cancellation has raised the floor.
        return SETTLED, 1.0
    if sweep + 1 >= MAX_SWEEPS or (sweep > 3 and rate > 2):
        return STALLED, 1.0
    return GOING, rate
