"""Triples of snapshots, and the two sides of an equation on them. The checks of a run share these."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.equations.statement import Equation
from liftrom.imports.runs import ImportedRun
from liftrom.solvers.derivation import discrete_equation
from liftrom.solvers.rates import Rates
from liftrom.spaces.space import Space

COARSE = 1.8
"""The radians from one snapshot to the next beyond which differences in time tell nothing."""
_TRIPLES, _VALUES = 6, 2**23
SIDES = {
    order: np.array([[side, 1 - 2 * side, side] for side in sides])
    for order, sides in {1: (1 / 6, 1 / 4, 0.0), 2: (1 / 12, 1 / 4, 0.0)}.items()
}
"""The weights by which a time difference of each order equals a sum of three successive snapshots' rates.

There is one set each for exact, midpoint and leapfrog data.
"""


@dataclass(frozen=True)
class Sample:
    """Some triples of evenly spaced snapshots, from all over a run."""

    states: Array
    """(triples, 3, fields, nodes)"""
    times: Array
    """(triples, 3)"""

    @property
    def gap(self) -> float:
        return float(self.times[0, 1] - self.times[0, 0])

    def difference(self, field: int, order: int) -> Array:
        weights = np.array([-0.5, 0, 0.5] if order == 1 else [1, -2, 1]) / self.gap**order
        return np.einsum("j,tjn->tn", weights, self.states[:, :, field])

    def motion(self, field: int) -> Array:
        """A field less its mean, as (3 × triples, nodes)."""
        values = self.states[:, :, field].reshape(-1, self.states.shape[-1])
        return values - values.mean(axis=0)

    @property
    def is_at_rest(self) -> bool:
        return not np.ptp(self.states[:, :, 0], axis=(0, 1)).max() > 1e-9 * abs(self.states[:, :, 0]).max()

    @cached_property
    def turn(self) -> float:
        """About how many radians the first field turns from one snapshot to the next."""
        bend = np.sqrt(3) * np.linalg.norm(self.difference(0, 2)) * self.gap**2
        return float(2 * np.arcsin(min(1, np.sqrt(bend / (np.linalg.norm(self.motion(0)) or 1)) / 2)))


def scattered(count: int, stop: int) -> Indices:
    """So many numbers below `stop`. They are uneven, so that no period of the motion can hide it."""
    return ((np.arange(count) + np.arange(1, count + 1) ** 2 * 0.618 % 1) / count * stop).astype(int)


def strides(run: ImportedRun, factor: int = 4) -> list[int]:
    """The gaps to try in a triple. Where snapshots are close, their differences are mostly noise."""
    return [n for n in (factor**k for k in range(7)) if n <= min(64, max(1, run.timeline.count / 8))]


def take_sample(run: ImportedRun, stride: int) -> Sample:
    count = int(np.clip(_VALUES // (3 * run.size * len(run.equation.fields)), 2, _TRIPLES))
    numbers = scattered(count, run.timeline.count - 2 * stride)[:, None] + stride * np.arange(3)
    with run.opened() as read:
        states = np.array([[read(n, n + 1)[:, 0] for n in triple] for triple in numbers.tolist()])
    return Sample(states, run.timeline.times[numbers])


class Balance:
    """The two sides of an equation at one point, each tested against a sample's motion."""

    def __init__(self, equation: Equation, space: Space, run: ImportedRun) -> None:
        self.rates, self.point = Rates(discrete_equation(equation, space)), run.point
        self.mass = self.rates.mass_at(run.point)
        self.order = 2 if equation.second_order else 1
        moved = {velocity: position for position, velocity in equation.velocities.items()}
        self.fields = [equation.fields.index(moved.get(name, name)) for name in self.rates.driven]

    def rate(self, y: Array, t: float) -> Array:
        return self.rates.rate(y, self.point, t)

    def is_driven_too_fast(self, sample: Sample) -> bool:
        """Whether what the equation states in t changes more quickly than the sample's triples can follow."""
        missed, changes = [], []
        for y, t in zip(sample.states[:, 1], sample.times[:, 1].tolist(), strict=True):
            # Between the snapshots, at times that no period can make look alike.
            shifts = np.array([-1, -0.618, -0.29, 0, 0.382, 0.73, 1])
            rates = np.array([self.rate(y.ravel(), t + shift * sample.gap) for shift in shifts.tolist()])
            parabola = np.vander(shifts, 3) @ np.linalg.solve(np.vander(shifts[::3], 3), rates[::3])
            missed.append(np.linalg.norm(rates - parabola))
            changes.append(np.linalg.norm(rates))
        return bool(np.linalg.norm(missed) > 0.05 * np.linalg.norm(changes))

    def _tested(self, sample: Sample, values: Array) -> Array:
        """The products of values, (..., driven fields × nodes), with the sample's motion."""
        parts = np.split(values, len(self.fields), axis=-1)
        tests = [sample.motion(field) for field in self.fields]
        # A first-order rate is at right angles to its own field's motion.
        tests = [np.vstack(tests)] * len(tests) if self.order == 1 else tests
        return np.concatenate([part @ test.T for part, test in zip(parts, tests, strict=True)], axis=-1)

    def left(self, sample: Sample) -> Array:
        differences = np.hstack([sample.difference(field, self.order) for field in self.fields])
        return self._tested(sample, (self.mass @ differences.T).T)

    def right(self, sample: Sample) -> Array:
        """The tested right side, with a row for each of the SIDES."""
        states = sample.states.reshape(sample.times.size, -1)
        rates = np.array(
            [self.rate(y, t) for y, t in zip(states, sample.times.ravel().tolist(), strict=True)]
        )
        tested = self._tested(sample, rates).reshape(*sample.times.shape, -1)
        return np.einsum("sj,tjm->stm", SIDES[self.order], tested)


def relative_misfit(left: Array, rights: Array, floor: float = 0.0) -> float:
    """The distance from `left` to the nearest of the `rights`, relative to the larger of the two."""
    sizes = [np.max([np.linalg.norm(left), np.linalg.norm(right), floor]) or 1 for right in rights]
    misfit = min(np.linalg.norm(left - right) / size for right, size in zip(rights, sizes, strict=True))
    return float(misfit) if np.isfinite(misfit) else 1.0


def best_factor(target: Array, part: Array) -> float:
    """The factor that brings `part` nearest to `target`."""
    return float(np.vdot(part, target) / (np.vdot(part, part) or np.inf))
