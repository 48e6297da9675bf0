"""Runs that were restarted from an earlier snapshot, so that their files hold some times twice."""

from collections.abc import Callable

import numpy as np

from liftrom.arrays import Array, Indices

_SAME = 0.05
"""A repeated snapshot may differ by this share of the change from one snapshot to the next."""


def without_repeats(times: Array, read: Callable[[int, int], Array]) -> Indices | None:
    """The numbers of the snapshots that no restart wrote again, or None if the run shows no restart.

    Times that go back with other values are no restart: they were rounded, or they are of another run.
    """
    slack = 1e-11 * abs(times).max()
    returns = np.flatnonzero(np.diff(times) <= slack) + 1
    for again in returns.tolist():
        first = int(abs(times[:again] - times[again]).argmin())
        if abs(times[first] - times[again]) > slack:
            return None
        neighbour = first - 1 if first else min(again + 1, len(times) - 1)
        old, new, beside = (read(n, n + 1) for n in (first, again, neighbour))
        if np.linalg.norm(new - old) > _SAME * np.linalg.norm(beside - old):
            return None
    earliest_later = np.minimum.accumulate(np.append(times[1:], np.inf)[::-1])[::-1]
    return np.flatnonzero(times < earliest_later - slack) if len(returns) else None
