"""What a scheme of the full model declares, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from liftrom.arrays import Array, Point
from liftrom.equations.statement import Equation
from liftrom.spaces.space import Space


@dataclass(frozen=True)
class Run:
    equation: Equation
    space: Space
    point: Point
    dt: float
    start: float = 0.0
    """The time before step 0."""
    first_step: int = 0
    """The steps that led to the state from which this run goes on."""


class Stepper(Protocol):
    steps: int
    """Those that succeeded, counted from the run's `first_step`."""

    def fill(self, out: Array, first: int, stop: int, save_every: int) -> None:
        """Step on, into out[:, first:stop] of (fields, times, nodes). It returns early if a step fails."""


@dataclass(frozen=True)
class Scheme:
    order: int
    stepper: Callable[[Run, Array], Stepper]
    """From a state (fields, nodes), which it leaves as it is."""
    doubles: Callable[[Run], float]
    """The working memory for each node."""
    failure: str
    """What has happened when a stepper returns early."""
    check: Callable[[Run, Array], None] = lambda run, state: None
    """Raises an InputError if the scheme cannot serve this run from this state."""


def negligible(state: Array) -> float:
    """Far below round-off, and yet large enough that its low powers are not subnormal."""
    return 1e-50 * float(max(state.max(), -state.min()))
