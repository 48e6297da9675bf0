"""Forms: the ways in which fields are summed over a space, as sparse rows and nodal vectors."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sympy import Expr, S

from liftrom.arrays import Array, Indices
from liftrom.spaces.grid import End, Grid
from liftrom.spaces.space import Space, places_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, names_in


@dataclass(frozen=True)
class Form:
    """With c the profile:

    mass       u·Mv
    weights    the sum over the nodes of m c u v w, for up to three fields
    stiffness  the integral of c grad u · grad v
    flux       the integral of c u over one end of a grid
    tie        the same, over the distance from the last node to the end's value
    given      u·Av or b·u, for a matrix or a vector that the mesh holds
    """

    kind: Literal["mass", "weights", "stiffness", "flux", "tie", "given"]
    profile: Expr = S.One
    """In the axes and, where they do not separate from those, the parameters and t."""
    ends: tuple[End, ...] = ()
    """The one end; or, of a stiffness, the grid's Neumann ends at which this field is held."""
    given: str = ""

    @property
    def name(self) -> str:
        if self == Form(self.kind):
            return self.kind
        described = repr((format_expression(self.profile), self.ends, self.given))
        return f"{self.kind}_{hashlib.sha256(described.encode()).hexdigest()[:8]}"

    def varies_with(self, space: Space) -> set[str]:
        """What else than the axes the profile holds. Such a form cannot be projected once for all."""
        return names_in(self.profile) - set(places_of(space))

    def values(self, space: Space, positions: Mapping[str, Array], point: Mapping[str, Any]) -> Any:
        return evaluate(
            self.profile, {**{name: point[name] for name in self.varies_with(space)}, **positions}
        )

    def support(self, space: Space, rows: slice) -> tuple[Indices, Array, dict[str, Array]]:
        """For a sum with one field: which of the rows count, their weights, and where c is taken."""
        if self.kind in ("weights", "given"):
            weights = (
                space.weights(rows)
                if isinstance(space, Grid) or not self.given
                else space.given[self.given][rows]
            )
            return np.arange(len(weights)), weights, space.coordinates(rows)
        assert isinstance(space, Grid)
        faces = space.faces(self.ends[0], rows, dirichlet=True)
        weights = faces.areas / faces.lengths if self.kind == "tie" else faces.areas
        at = np.flatnonzero(faces.outer)
        return at, weights[at], {name: values[at] for name, values in faces.positions.items()}

    def vector_rows(self, space: Space, rows: slice, point: Mapping[str, Any]) -> Array:
        """b, for which b·u is the sum with one field."""
        at, weights, positions = self.support(space, rows)
        vector = np.zeros(len(range(space.size)[rows]))
        vector[at] = weights * self.values(space, positions, point)
        return vector

    def matrix_rows(self, space: Space, rows: slice, point: Mapping[str, Any]) -> sparse.csr_array:
        """A, for which u·Av is the sum with two fields."""
        if self.kind == "mass":
            return space.mass_rows(rows)
        if self.kind == "weights":
            diagonal = self.vector_rows(space, rows, point)
            shape = (len(diagonal), space.size)
            return sparse.diags_array(diagonal, offsets=rows.start or 0, shape=shape).tocsr()
        if isinstance(space, Grid):
            return space.stiffness_rows(rows, lambda faces: self.values(space, faces, point), self.ends)
        return space.given[self.given][rows] if self.given else space.stiffness_rows(rows)


MASS, WEIGHTS, STIFFNESS = Form("mass"), Form("weights"), Form("stiffness")
