"""What a scheme of the full model declares, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from liftrom.arrays import Array, Point
from liftrom.equations.statement import Equation
from liftrom.errors import LiftromError
from liftrom.solvers.derivation import DiscreteEquation, discrete_equation
from liftrom.spaces.space import Space


class StepFailed(LiftromError):
    """The full model cannot go on: a step has no solution that it can find, or none that is finite."""


@dataclass(frozen=True)
class FullRun:
    equation: Equation
    space: Space
    point: Point
    dt: float
    start: float = 0.0
    """The time before step 0."""
    first_step: int = 0
    """The steps that led to the state from which this run goes on."""

    @property
    def time(self) -> float:
        """The time of the state from which this run goes on."""
        return self.start + self.first_step * self.dt

    @cached_property
    def discrete(self) -> DiscreteEquation:
        return discrete_equation(self.equation, self.space)


class FullStepper(Protocol):
    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        """Go on to step `stop`, and save step n × every as out[:, n + shift], of (fields, times, nodes).

        Returns the step reached, which is an earlier one if the run has failed. A stepper that can say
        where and why raises StepFailed itself.
        """


@dataclass(frozen=True)
class Scheme:
    order: int
    stepper: Callable[[FullRun, Array], FullStepper]
    """Makes a stepper from a state (fields, nodes), which it leaves as it is."""
    doubles: Callable[[FullRun], float]
    """The working memory for each node."""
    failure: str
    """What has happened when a stepper returns early, up to the time."""
    check: Callable[[FullRun, Array], None] = lambda run, state: None
    """Raises an InputError if the scheme cannot serve this run from this state."""


def negligible(state: Array) -> float:
    """Far below round-off, and yet large enough that its low powers are not subnormal."""
    return 1e-50 * (float(max(state.max(), -state.min())) or 1e-50)
