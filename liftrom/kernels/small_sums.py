"""Sums that each prediction needs, and for which NumPy's many calls and passes would outlast its steps."""

from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.cache import kernel


@kernel
def check_shapes(values: Any, checks: Any, slack: float, settings: Array, bounds: Array, served: Any) -> None:
    """Clear `served` for each point whose first values, times `checks`, are not the rest within the slack.

    It is cleared too if the point's `settings`, (parameters, points), are not between the two `bounds`.
    """
    terms, count = checks.shape
    for point in range(len(values)):
        for parameter in range(len(settings)):
            served[point] &= bounds[0, parameter] <= settings[parameter, point] <= bounds[1, parameter]
        largest = 0.0
        for place in range(terms + count):
            largest = max(largest, abs(values[point, place]))
        for check in range(count):
            miss = -values[point, terms + check]
            for term in range(terms):
                miss += values[point, term] * checks[term, check]
            if not abs(miss) <= slack * largest:
                served[point] = False


@kernel
def picked_times(paths: Array, times: Indices) -> Array:
    """paths[:, times] in that order in memory, for which NumPy would make two copies."""
    found = np.empty((len(paths), len(times), paths.shape[2]))
    for point in range(len(paths)):
        for place, time in enumerate(times):
            for mode in range(paths.shape[2]):
                found[point, place, mode] = paths[point, time, mode]
    return found


@kernel
def mean_squares(paths: Array, others: Array) -> Array:
    """The paths' mean squared distance from the others, from their mean in time, and from 0: (3, points).

    Both are (points, times, modes). The others may have fewer modes, and are 0 in the rest.
    """
    (points, times, modes), shared = paths.shape, others.shape[2]
    found, sums, centre = np.empty((3, points)), np.empty((2, modes)), np.empty(modes)
    for point in range(points):
        sums[:], centre[:] = 0, 0
        for time in range(times):
            for mode in range(modes):
                centre[mode] += paths[point, time, mode]
            for mode in range(shared):
                sums[0, mode] += (paths[point, time, mode] - others[point, time, mode]) ** 2
        for mode in range(modes):
            centre[mode] /= times
        for time in range(times):
            for mode in range(modes):
                sums[1, mode] += (paths[point, time, mode] - centre[mode]) ** 2
        distance = motion = size = 0.0
        for mode in range(modes):
            whole = sums[1, mode] / times + centre[mode] ** 2
            distance += sums[0, mode] / times if mode < shared else whole
            motion, size = motion + sums[1, mode] / times, size + whole
        found[0, point], found[1, point], found[2, point] = distance, motion, size
    return found
