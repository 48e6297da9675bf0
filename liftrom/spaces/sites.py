"""Sites: where a potential is evaluated. They are the nodes or, for slopes in 1D, the edges between them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space

END_MARKS = ("at_low_end_", "at_high_end_")
"""Among the places of edges: 1 on the edge that reaches that end, where a boundary's value enters."""


@dataclass(frozen=True)
class Edges:
    weights: Array
    places: dict[str, Array]
    """The axis, and the END_MARKS."""
    values: sparse.csr_array
    """(edges, nodes): the mean of each edge's two nodes, with zero at a Dirichlet end."""
    slopes: sparse.csr_array


def edges(space: Space, rows: slice) -> Edges:
    """The edge after each of these nodes, and with the first node the one from a Dirichlet end."""
    assert isinstance(space, Grid) and len(space.axes) == 1
    (axis,), left = space.axes, np.arange(*rows.indices(space.size))
    if axis.ends[0] == "dirichlet" and left[0] == 0:
        left = np.append(-1, left)
    if axis.ends[1] == "neumann":
        left = left[left < axis.points - 1]
    last, positions = left == axis.points - 1, axis.positions(left + 0.5)
    right = np.where(last, axis.ghosts[1], left + 1)

    def taken(nodes: Indices) -> sparse.csr_array:
        inside = np.flatnonzero(nodes >= 0)
        return sparse.csr_array((np.ones(len(inside)), (inside, nodes[inside])), (len(nodes), space.size))

    places = {space.axis_names[0]: positions, END_MARKS[0]: 1.0 * (left < 0), END_MARKS[1]: 1.0 * last}
    return Edges(
        axis.spacing * space.areas(0, positions),
        places,
        (taken(right) + taken(left)) / 2,
        (taken(right) - taken(left)) / axis.spacing,
    )
