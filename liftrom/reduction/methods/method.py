"""What a method says of itself. The plan and the readers of stores ask this, and never its name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from liftrom.arrays import Array, Point, Sliceable
from liftrom.bases.blocking import Blocking, Kept
from liftrom.equations.discretisation import system_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import System
from liftrom.reduction.integrators import MachineStepper
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import Choice
from liftrom.reduction.trajectories import ReducedStepper
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import Space

Samples = Mapping[str, Array]


@dataclass(frozen=True)
class Training:
    """What a method may choose its samples from."""

    model: ReducedModel
    """The system in its bases, without moments or samples."""
    coordinates: Mapping[str, Kept]
    """The coordinates of the fields that the forces read, in all training snapshots: (snapshots, rank)."""
    runs: tuple[tuple[Point, Array], ...]
    """Each run's parameters, and the times of its training snapshots."""
    blocking: Blocking
    seed: int
    scratch: Callable[[int], Sliceable]
    """Gives room for so many modes, which all workers can write."""
    earlier: Sequence[Samples] = ()
    """What was chosen from fewer runs, in a search's last round."""


@dataclass(frozen=True)
class Sampling:
    """A choice of sites, from the snapshots."""

    choose: Callable[[Training, int], Samples]
    count: Callable[[System, int, int, int, int], int | None]
    """Gives their number from a factor, the rank, and the numbers of nodes and snapshots; None if fixed."""
    choices: Callable[[System, Samples, int], tuple[Choice, ...] | None] = lambda *_: None
    nested: bool = False
    """Whether one choice serves all factors."""
    by_rank: bool = True
    """Whether each rank needs its own choice. Otherwise it comes from a basis alone."""


def as_it_stands(equation: Equation, space: Space, _points: Sequence[Point]) -> tuple[System, None]:
    return system_of(equation, space), None


def data_scheme(_system: System, _wanted: Sequence[str], scheme: str) -> list[str]:
    return [scheme]


@dataclass(frozen=True)
class Method:
    """A way to reduce an equation. Each attribute has a default, which gives the plain Galerkin model."""

    system: Callable[[Equation, Space, Sequence[Point]], tuple[System, str | None]] = as_it_stands
    """Gives the system and its lifting in words, or raises an InputError that says why it cannot."""
    integrators: Callable[[System, Sequence[str], str], list[str]] = data_scheme
    """Gives the integrators that it runs, of the ones that are wanted, for data from this scheme."""
    sampling: Callable[[System], Sampling | None] = lambda _: None
    factors: str | None = None
    """The key of a study that lists its factors."""
    stepper: Callable[[Operators, str, Mapping[str, Array], Timeline], ReducedStepper] = MachineStepper
    """Gives a stepper from the operators, the integrator and the reduced starts."""
    memory_bytes: Callable[[System, int, int], float] = lambda *_: 0.0
    """Gives the bytes that one task holds for the sites, from the rank and the number of nodes."""
    offline: Callable[[int, int], tuple[int, int]] = lambda rank, _: (rank, 0)
    """The modes and the columns of its largest SVD beside the bases, from the rank and a factor."""
    prefers_balanced: bool = False
