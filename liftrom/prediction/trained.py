"""A reduced model to use, with what it takes from its training where a prediction is silent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from liftrom.arrays import Point, columns_of
from liftrom.equations.outputs import Output
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.prediction.experience import Experience
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Trained:
    """A reduced model and its twin, with the starts, times and outputs of its study."""

    method: str
    integrator: str
    model: ReducedModel
    twin: ReducedModel | None
    """The model of higher rank that estimates the error. Its bases begin with the model's."""
    starts: tuple[Start, ...]
    """There is one start for all points, or one for each training point, of which the nearest is taken."""
    training: tuple[Point, ...]
    timeline: Timeline
    ranges: Mapping[str, tuple[float, float]]
    """The ranges of the parameters for which liftrom chose the training points."""
    tolerance: float | None
    predates_estimates: bool
    learnt: bool
    """Whether the stiffness was learnt from snapshots, so that there is no full model behind it."""
    trained_until: float = field(default=math.inf, kw_only=True)
    outputs: tuple[Output, ...] = field(default=(), kw_only=True)
    experience: Experience = field(default_factory=Experience, kw_only=True)

    @property
    def equation(self) -> Equation:
        return self.starts[0].equation

    @property
    def varied_ranges(self) -> dict[str, tuple[float, float]]:
        """The training range of each parameter that had more than one value."""
        return {name: ends for name, ends in self.training_range.items() if ends[0] < ends[1]}

    @property
    def training_range(self) -> dict[str, tuple[float, float]]:
        spanned = {name: (float(v.min()), float(v.max())) for name, v in columns_of(self.training).items()}
        return spanned | {name: (low, high) for name, (low, high) in self.ranges.items()}

    def in_memory(self) -> Self:
        """The same with its bases read, once for both models."""
        twin = self.twin and self.twin.in_memory()
        shared = {
            name: basis for name, basis in (twin.bases if twin else {}).items() if name in self.model.bases
        }
        return replace(
            self, model=replace(self.model, bases={**self.model.bases, **shared}).in_memory(), twin=twin
        )
