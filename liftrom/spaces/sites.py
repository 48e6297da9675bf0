"""Sites: the places where a potential is summed, and the operators that read a field there.

V(q) = the sum over the sites i of  weights[i] g((B1 q)[i], (B2 q)[i], ..., places[i], t)
"""

from collections.abc import Mapping
from dataclasses import dataclass

from scipy import sparse

from liftrom.arrays import Array, Indices

NODES, EDGES, CORNERS, POINTS = "nodes", "edges", "corners", "points"
"""The sets of sites: every space's nodes, a grid's edges and cell corners, and a mesh's quadrature points."""
VALUE = "value"
"""The operator that reads a field's own value."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Some or all of the sites of one set."""

    numbers: Indices
    """The sites' numbers in the whole set, in rising order."""
    weights: Array
    places: Mapping[str, Array]
    """The values there of the symbols that vary in space, such as x."""
    operators: Mapping[str, sparse.csr_array]
    """Matrices of shape (sites, unknowns), by name."""

    def __getitem__(self, some: Indices | slice) -> "Sites":
        places = {name: values[some] for name, values in self.places.items()}
        operators = {name: matrix[some] for name, matrix in self.operators.items()}
        return Sites(self.numbers[some], self.weights[some], places, operators)
