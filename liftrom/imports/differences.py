"""Velocities for snapshots that come without them."""

import numpy as np

from liftrom.arrays import Array

REACH = 4
"""How many snapshots away a difference may look."""
_AT_THE_START = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1]]) / 12


def time_derivative(q: Array, spacing: float) -> Array:
    """The derivative along the first axis, to fourth order, or to second with fewer than five snapshots."""
    if len(q) <= REACH:
        return np.gradient(q, spacing, axis=0, edge_order=2)
    centre = (q[:-4] - 8 * q[1:-3] + 8 * q[3:-1] - q[4:]) / 12
    return np.concatenate([_AT_THE_START @ q[:5], centre, -_AT_THE_START[::-1, ::-1] @ q[-5:]]) / spacing
