"""When a run is stepped and saved."""

import math
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from liftrom.arrays import Array


def _times(start: float, spacing: float, count: int) -> Array:
    """The times are rounded, so that selecting time=0.3 finds 3 × 0.1."""
    return np.round(start + spacing * np.arange(count), min(12 - math.floor(math.log10(spacing)), 300))


_cached_times = lru_cache(maxsize=16)(_times)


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
        rounded = _cached_times if self.count <= 10**5 else _times
        return rounded(self.start, self.spacing, self.count).copy()

    def to_json(self) -> dict[str, Any]:
        """The timeline as JSON. The default scheme is left out, since this keys the runs of older stores."""
        return {key: value for key, value in asdict(self).items() if (key, value) != ("scheme", "midpoint")}

    def count_until(self, time: float) -> int:
        """How many snapshots there are up to `time`, if the run goes on that long."""
        return max(0, math.floor((time - self.start) / self.spacing * (1 + 1e-9)) + 1)
