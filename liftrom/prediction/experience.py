"""What a study's own runs showed of a model. Its predictions carry that along, from an exported file too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from liftrom.arrays import Array, Point

_LIKE_TRAINING = 10


@dataclass(frozen=True)
class Experience:
    """The lists of errors have an entry for each of the model's training points, or none at all."""

    errors: Sequence[float] = ()
    output_errors: Mapping[str, Sequence[float]] = field(default_factory=dict)
    motions: Mapping[str, float] = field(default_factory=dict)
    """For each field, the root mean square of the motion of the training run that moves most."""
    variations: Mapping[str, float] = field(default_factory=dict)
    """The same for each output."""
    shortfall: float | None = None
    """If the study's runs show the twin's estimate to be much too low: by what factor, at worst."""
    blind_twin: bool = False
    """Whether the snapshots have too few directions for a twin that knows more than the model."""
    step_error: float | None = None
    surveyed: Sequence[Point] | None = None
    """The points at which the forces outside the bases were measured. It is empty if memory forbade that."""
    missed: Sequence[float] = ()
    """For each of those points, the error that such a force would cause."""
    usual_missed: float = 0.0
    """The largest such figure at training points, where the true error is known."""
    doubts: Sequence[str] = ()
    """Why the imported runs seem not to solve the study's equation."""

    def calibrated(self, missed: Array) -> Array:
        """Errors from missed forces, less what the training runs show such figures to overstate.

        A figure far above theirs comes from a force of another kind, so only its first part is scaled down.
        """
        true = max(self.errors, default=np.inf)
        overstated = 1 - true / self.usual_missed if self.usual_missed > true else 0.0
        return missed - overstated * np.minimum(missed, _LIKE_TRAINING * self.usual_missed)
