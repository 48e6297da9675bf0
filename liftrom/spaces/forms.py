"""Forms: the ways in which fields are summed over a space, as sparse rows and nodal vectors."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse
from sympy import Expr, S

from liftrom.arrays import Array
from liftrom.spaces.grid import End, Grid
from liftrom.spaces.sites import NODES, Sites
from liftrom.spaces.space import Space, owners_of, places_of, sites_of, sites_reading
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, names_in

Products: TypeAlias = tuple[tuple[float, tuple[str, ...]], ...]
"""A sum of products, each a number and the operator that reads each field in turn."""


@dataclass(frozen=True)
class Form:
    """One kind of sum, with c for its profile.

    mass       u·Mv
    weights    the sum over the nodes of m c u v w, for up to three fields
    stiffness  the integral of c grad u · grad v
    flux       the integral of c u, or of c u v, over one end of a grid
    tie        the integral of c u there, over the distance from the last node to the end's value
    given      u·Av or b·u, for a matrix or a vector that the mesh holds
    sites      the weighted sum over a set of sites of c × the products, such as (B1 u)(B2 v)
    """

    kind: Literal["mass", "weights", "stiffness", "flux", "tie", "given", "sites"]
    profile: Expr = S.One
    """An expression in the places and, where they do not separate from those, the parameters and t."""
    ends: tuple[End, ...] = ()
    """The one end; or, of a stiffness, the grid's Neumann ends at which this field is held."""
    given: str = ""
    """The name of the mesh's matrix or vector, or of the set of sites."""
    products: Products = ()

    @property
    def name(self) -> str:
        if self == Form(self.kind):
            return self.kind
        described = repr((format_expression(self.profile), self.ends, self.given, *self.products))
        return f"{self.kind}_{hashlib.sha256(described.encode()).hexdigest()[:8]}"

    @property
    def transposed(self) -> "Form":
        """The same form, with its fields in the other order."""
        return replace(self, products=tuple(sorted((c, names[::-1]) for c, names in self.products)))

    @property
    def symmetric(self) -> bool:
        return self.transposed.products == tuple(sorted(self.products))

    def places(self, space: Space) -> tuple[str, ...]:
        """The symbols that vary over the places where the profile is taken."""
        return places_of(space, self.given if self.kind == "sites" else NODES)

    def varies_with(self, space: Space) -> set[str]:
        """What else than the places the profile holds. Such a form cannot be projected once for all."""
        names = names_in(self.profile)
        return names and names - set(self.places(space))

    def values(self, space: Space, places: Mapping[str, Array], point: Mapping[str, Any]) -> Any:
        return evaluate(self.profile, {**{name: point[name] for name in self.varies_with(space)}, **places})

    def _sites(self, space: Space, rows: slice) -> Sites:
        operators = {name for _, names in self.products for name in names}
        return (sites_reading if operators else sites_of)(space, self.given, rows, operators)

    def _spread_from_sites(self, space: Space, rows: slice) -> tuple[sparse.csr_array, dict[str, Array]]:
        sites, (start, stop, _) = self._sites(space, rows), rows.indices(space.size)
        if self.products[0][1]:
            reads = sum(c * sites.operators[name][:, start:stop] for c, (name,) in self.products)
        else:  # Without a field, a site counts at the row that it belongs to.
            at = (np.arange(len(sites.weights)), owners_of(space, self.given, sites.numbers) - start)
            reads = sparse.csr_array(
                (np.full(len(at[0]), self.products[0][0]), at), (len(at[0]), stop - start)
            )
        counts = np.diff((reads := sparse.csr_array(reads)).indptr) > 0
        if not self.varies_with(space):
            counts &= self.values(space, sites.places, {}) != 0
        some = np.flatnonzero(counts)
        places = {name: np.asarray(values[some], float) for name, values in sites.places.items()}
        return sparse.csr_array((sparse.diags_array(sites.weights[some]) @ reads[some]).T), places

    def spread(self, space: Space, rows: slice) -> tuple[sparse.csr_array, dict[str, Array]]:
        """The matrix from the profile's values to these rows of a sum with one field, and their places."""
        if self.kind == "sites":
            return self._spread_from_sites(space, rows)
        at = np.arange(height := len(range(space.size)[rows]))
        if self.kind in ("flux", "tie"):
            assert isinstance(space, Grid)
            at, weights, places = space.faces(self.ends[0], rows)
            axis, side = space.axes[self.ends[0][0]], self.ends[0][1]
            if self.kind == "tie":
                weights = weights / (axis.spacing / 2 if axis.ends[side] == "neumann" else axis.spacing)
        else:
            weights, places = space.weights(rows), space.coordinates(rows)
            weights = weights if isinstance(space, Grid) or not self.given else space.given[self.given][rows]
        return sparse.csc_array((weights, at, np.arange(len(at) + 1)), (height, len(at))).tocsr(), places

    def vector_rows(self, space: Space, rows: slice, point: Mapping[str, Any]) -> Array:
        """These rows of b, for which b·u is the sum with one field."""
        if self.kind == "weights":
            return space.weights(rows) * self.values(space, space.coordinates(rows), point)
        matrix, places = self.spread(space, rows)
        return matrix @ np.broadcast_to(self.values(space, places, point), matrix.shape[1])

    def matrix_rows(self, space: Space, rows: slice, point: Mapping[str, Any]) -> sparse.csr_array:
        """These rows of A, for which u·Av is the sum with two fields."""
        if self.kind == "mass":
            return space.mass_rows(rows)
        if self.kind in ("weights", "flux"):
            diagonal = self.vector_rows(space, rows, point)
            shape = (len(diagonal), space.size)
            return sparse.diags_array(diagonal, offsets=rows.start or 0, shape=shape).tocsr()
        if self.kind == "sites":
            sites = self._sites(space, rows)
            weights = sparse.diags_array(sites.weights * self.values(space, sites.places, point))
            read = sites.operators
            return sparse.csr_array(
                sum(c * read[a][:, rows].T @ (weights @ read[b]) for c, (a, b) in self.products)
            )
        if isinstance(space, Grid):
            return space.stiffness_rows(rows, lambda places: self.values(space, places, point), self.ends)
        return space.given[self.given][rows] if self.given else space.stiffness_rows(rows)


MASS, WEIGHTS, STIFFNESS = Form("mass"), Form("weights"), Form("stiffness")
