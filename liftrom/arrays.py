"""Names for the values that pass between modules."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Point: TypeAlias = Mapping[str, float]
"""One value for each parameter, by name."""
