"""From a body's elements to a Mesh: its matrices, its fixed unknowns and its sets of sites."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sympy import Add, Expr

from liftrom.arrays import Array
from liftrom.spaces.cells import Body
from liftrom.spaces.elements import Quadrature, cell_quadrature, facet_quadrature
from liftrom.spaces.fixed import decoupled
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import POINTS, VALUE, Sites
from liftrom.symbolic.expressions import symbol

COMPONENTS = ("ux", "uy", "uz")
"""The operators that read the value of each component of a solid. Those of its slopes are ux_x and so on."""
_FIXED_MASS = 1e-8
"""The share of its mass that a fixed unknown keeps, so that its value counts for nothing in any norm."""


def marker(component: int) -> str:
    """The medium that is 1 at the unknowns of one component, and 0 at the others."""
    return f"is_{COMPONENTS[component]}_"


def as_one_field(vector: Sequence[Expr]) -> Expr:
    """The expression that gives each unknown its own component of a vector."""
    return Add(*(symbol(marker(component)) * value for component, value in enumerate(vector)))


def reading_of(values: str, operator: str) -> str:
    """The place on POINTS that holds what an operator would read of some fixed values."""
    return f"{values}_{operator}_"


def of_component(operator: sparse.csr_array, component: int, components: int) -> sparse.csr_array:
    """An operator on the nodes, made to read one component of the unknowns."""
    entries = (operator.data, operator.indices * components + component, operator.indptr)
    return sparse.csr_array(entries, shape=(operator.shape[0], operator.shape[1] * components))


def _operators(quadrature: Quadrature, components: int) -> Mapping[str, sparse.csr_array]:
    if components == 1:
        return quadrature.operators
    return {
        COMPONENTS[k] + ("" if name == VALUE else f"_{name}"): of_component(operator, k, components)
        for k in range(components)
        for name, operator in quadrature.operators.items()
    }


def _gram(quadrature: Quadrature, name: str) -> sparse.csr_array:
    scaled = sparse.diags_array(np.sqrt(quadrature.weights)) @ quadrature.operators[name]
    return sparse.csr_array(scaled.T @ scaled)


def _nodal_weights(mass: sparse.csr_array) -> Array:
    """The row sums or, where those are not all positive, the diagonal scaled to the same total."""
    sums, diagonal = mass.sum(axis=1), mass.diagonal()
    return sums if (sums > 1e-2 * diagonal).all() else diagonal * sums.sum() / diagonal.sum()


def assemble(
    body: Body,
    fixed: NDArray[np.bool_],
    surfaces: Mapping[str, NDArray[np.bool_]],
    fixed_values: Mapping[str, Array],
    media: Mapping[str, Array],
) -> Mesh:
    """The Mesh of a body, with a consistent mass.

    `fixed` is (nodes, components). Each of the `surfaces` chooses facets, and becomes a set of sites beside
    POINTS. `media` have a value at each node. `fixed_values` are (nodes, components), and zero but at the
    fixed unknowns. They become media too, and what each operator would read of them becomes a place.
    """
    components, free, cells = fixed.shape[1], ~fixed.ravel(), cell_quadrature(body)
    nodal = {name: np.repeat(values, components) for name, values in media.items()}
    nodal |= {name: values.ravel() for name, values in fixed_values.items()}
    if components > 1:
        nodal |= {marker(k): 1.0 * (np.arange(fixed.size) % components == k) for k in range(components)}
    read = {
        reading_of(name, operator): found
        for operator, matrix in (_operators(cells, components) if fixed_values else {}).items()
        for name, values in fixed_values.items()
        if (found := matrix @ values.ravel()).any()
    }

    def sites(quadrature: Quadrature, more: Mapping[str, Array]) -> Sites:
        count, keep = len(quadrature.weights), sparse.diags_array(1.0 * free)
        places = dict(zip("xyz", quadrature.positions.T, strict=False))
        places |= {name: quadrature.operators[VALUE] @ values for name, values in media.items()}
        places |= more
        operators = {
            name: (own @ keep).sorted_indices() for name, own in _operators(quadrature, components).items()
        }
        return Sites(np.arange(count), quadrature.weights, places, operators)

    mass, identity = _gram(cells, VALUE), sparse.eye_array(components)
    weights = np.repeat(_nodal_weights(mass), components)
    stiffness = sum(_gram(cells, axis) for axis in "xyz"[: body.points.shape[1]])
    mass, stiffness = (
        decoupled(sparse.kron(matrix, identity, "csr"), np.flatnonzero(fixed)) for matrix in (mass, stiffness)
    )
    return Mesh(
        stiffness,
        sparse.csr_array(mass + sparse.diags_array(_FIXED_MASS * weights * ~free)),
        weights * free,
        np.repeat(body.points, components, axis=0),
        cells=body.cells,
        components=components,
        site_sets={POINTS: sites(cells, read)}
        | {name: sites(facet_quadrature(body, facets), {}) for name, facets in surfaces.items()},
        media=nodal,
        assembled=True,
    )
