"""When a run is stepped and saved."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from liftrom.arrays import Array


@dataclass(frozen=True)
class Timeline:
    """`count` snapshots, the first at `start`, with `save_every` steps between two of them."""

    step: float
    count: int
    save_every: int = 1
    start: float = 0.0
    scheme: str = "midpoint"

    @property
    def staggered(self) -> bool:
        """Whether a step holds the velocities half a step from the positions."""
        return self.scheme == "leapfrog"

    @property
    def spacing(self) -> float:
        return self.step * self.save_every

    @property
    def times(self) -> Array:
        # Rounded, so that selecting time=0.3 finds 3 × 0.1.
        digits = min(12 - math.floor(math.log10(self.spacing)), 300)
        return np.round(self.start + self.spacing * np.arange(self.count), digits)

    def to_json(self) -> dict[str, Any]:
        """The timeline as JSON. The default scheme is left out, since this keys the runs of older stores."""
        return {key: value for key, value in asdict(self).items() if (key, value) != ("scheme", "midpoint")}

    def count_until(self, time: float) -> int:
        """How many snapshots there are up to `time`, if the run goes on that long."""
        return max(0, math.floor((time - self.start) / self.spacing * (1 + 1e-9)) + 1)
