"""The velocity at the first of some snapshots that are noisy, rounded or not smooth in time.

A one-sided difference multiplies their noise by 5.6 over the spacing, and a model that conserves energy then
carries that error for ever. Here the history of each spatial pattern is fitted by Gaussian process regression
(Rasmussen and Williams 2006, chapters 2 and 5), which gives its slope at the start, and the error of that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array

_FEWEST, _MOST = 12, 96
"""How many snapshots a fit needs, and how many it uses."""
_DIFFERENCE_GAIN, _NEGLIGIBLE = 5.6, 3e-4
_WHITE = 0.6
"""Noise is as large in a tenth difference as in a sixth. Smooth motion is less than this share of it."""
_DEVIATIONS = 3
"""The fit's error is taken as so many standard deviations. A velocity within its error is taken as zero."""
_SIGNAL_TO_NOISE = np.geomspace(1e-2, 1e13, 31)


@dataclass(frozen=True)
class StartVelocity:
    weights: Array
    """The velocity is weights @ the first snapshots. They are all zero for a start at rest."""
    noise: float
    """The root mean square of the noise at a node."""
    error: float
    """The root mean square of the velocity's error at a node."""


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def noise_level(snapshots: Array, order: int = 6) -> float:
    """The root mean square of what is white in time, from (times, nodes). Fast motion adds to it."""
    order = min(order, len(snapshots) - 1)
    return _size(np.diff(snapshots, order, axis=0)) / math.comb(2 * order, order) ** 0.5


def _slopes(histories: Array) -> tuple[Array, Array]:
    """The slope of each of (patterns, times) at its first time, for a spacing of 1, and the slope's variance.

    Each history has the time scale and the ratio of signal to noise that make it likeliest.
    """
    count = histories.shape[1]
    times, fits = np.arange(count), []
    for scale in np.geomspace(1, 8 * count, 28):
        kernel = np.exp(-0.5 * ((times[:, None] - times) / scale) ** 2)
        spectrum, turn = np.linalg.eigh(kernel)
        parts, reach = histories @ turn, (times / scale**2 * kernel[0]) @ turn
        for ratio in _SIGNAL_TO_NOISE:
            spreads = np.maximum(spectrum, 0) + 1 / ratio
            signal = np.mean(parts**2 / spreads, axis=1)
            variance = signal * max(1 / scale**2 - np.sum(reach**2 / spreads), 0)
            fits.append([count * np.log(signal) + np.log(spreads).sum(), parts @ (reach / spreads), variance])
    unlikeliness, slopes, variances = np.moveaxis(np.array(fits), 1, 0)
    best = unlikeliness.argmin(axis=0), np.arange(len(histories))
    return slopes[best], variances[best]


def fitted_start(read: Callable[[int], Array], count: int, spacing: float) -> StartVelocity | None:
    """None where differences serve. `read` gives (times, nodes) of so many first snapshots, of `count`."""
    if count < _FEWEST:
        return None
    noise = noise_level(first := read(min(count, 2 * _FEWEST)), 10)
    if noise < _WHITE * noise_level(first, 6):
        return None
    if not _DIFFERENCE_GAIN * noise > _NEGLIGIBLE * _size(first[8:] - first[:-8]) / 8:
        return None
    snapshots = read(min(count, _MOST))
    centred = snapshots - snapshots.mean(axis=0)
    if noise > 0.5 * _size(centred) and noise > 0.1 * _size(snapshots):  # They are just far apart.
        return None
    turn, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    # Noise alone gives singular values up to this (Marchenko and Pastur).
    kept = max(1, np.count_nonzero(sizes > 1.1 * noise * np.sqrt(centred.shape).sum()))
    slopes, variances = _slopes((turn * sizes).T[:kept]) if sizes[0] else (np.zeros(1), np.zeros(1))
    if slopes @ slopes <= _DEVIATIONS**2 * variances.sum():
        weights = np.zeros(len(snapshots))
    else:
        weights = turn[:, :kept] @ (slopes / sizes[:kept]) / spacing
    error = _DEVIATIONS * math.sqrt(variances.sum() / centred.shape[1]) / spacing
    return StartVelocity(weights - weights.mean(), noise, error)
