"""The edges between the nodes of a line, as sites for an energy in the slope."""

import numpy as np
from scipy import sparse

from liftrom.arrays import Indices
from liftrom.spaces.grid import Grid
from liftrom.spaces.sites import VALUE, Sites

SLOPE = "slope"
AT_ENDS = ("at_low_end_", "at_high_end_")
"""Places that are 1 on the edge that reaches that end, where the end's value enters, and 0 elsewhere."""


def edges(grid: Grid, left: Indices) -> Sites:
    """The edge after each of these nodes, which gives it its number. Edge -1 comes from a Dirichlet end.

    VALUE reads the mean of an edge's two nodes, and SLOPE their difference over the spacing.
    """
    (axis,) = grid.axes
    if axis.ends[0] == "dirichlet" and 0 in left[:1]:
        left = np.append(-1, left)
    if axis.ends[1] == "neumann":
        left = left[left < axis.points - 1]
    last, positions = left == axis.points - 1, axis.positions(left + 0.5)
    right = np.where(last, axis.ghosts[1], left + 1)

    def taken(nodes: Indices) -> sparse.csr_array:
        inside = np.flatnonzero(nodes >= 0)
        return sparse.csr_array((np.ones(len(inside)), (inside, nodes[inside])), (len(nodes), grid.size))

    places = {grid.axis_names[0]: positions}
    return Sites(
        left,
        axis.spacing * grid.areas(0, positions),
        places | grid.media_at(places) | {AT_ENDS[0]: 1.0 * (left < 0), AT_ENDS[1]: 1.0 * last},
        {VALUE: (taken(right) + taken(left)) / 2, SLOPE: (taken(right) - taken(left)) / axis.spacing},
    )
