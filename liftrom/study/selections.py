"""The nodes and facets that the `on` of a [[mesh.boundary]] selects."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftrom.arrays import Indices
from liftrom.errors import InputError
from liftrom.spaces.cells import SHAPES, Body, corner_keys, family
from liftrom.study.mesh_table import Selection
from liftrom.study.messages import quote, suggest

Groups = Mapping[str, Mapping[str, Indices]]
"""Each group's cells by kind, in the body's numbers of the nodes. A node that the body lacks is -1."""
_NEAR = 1e-6
"""A node lies on a plane if it is within this share of the mesh's extent, as single precision allows."""


class Selected(NamedTuple):
    nodes: NDArray[np.bool_]
    facets: NDArray[np.bool_]
    """Of `Body.facets`. One between two cells is chosen once."""


def _outer_facets_among(body: Body, nodes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    corners = body.facets.corners
    return body.facets.outer & (nodes[corners] | (corners < 0)).all(axis=1)


def _by_position(body: Body, intervals: Mapping[str, tuple[float, float]]) -> Selected:
    nodes, axes = body.nodes_on(body.facets.outer), "xyz"[: body.points.shape[1]]
    for axis, (low, high) in intervals.items():
        if axis not in axes:
            raise InputError(f"{axis} is not an axis of this mesh. Use {' and '.join(axes)}.")
        x = body.points[:, axes.index(axis)]
        distances = np.where(nodes, np.maximum(low - x, x - high), np.inf)
        if not (nodes := distances <= _NEAR * np.ptp(x)).any():
            where = f"{axis} = {low:g}" if low == high else f"{axis} in [{low:g}, {high:g}]"
            raise InputError(
                f"it selects nothing: no node of the boundary has {where}. The nearest has {axis} = "
                f"{x[distances.argmin()]:.9g}. Give that, an interval such as [0, 0.1], or a group's name."
            )
    return Selected(nodes, _outer_facets_among(body, nodes))


def _by_group(body: Body, group: Mapping[str, Indices]) -> Selected:
    (size, dimension), listed = body.points.shape, body.facets
    nodes, facets = np.zeros(size, bool), np.zeros(len(listed.numbers), bool)
    for kind, cells in group.items():
        shape = SHAPES.get(family(kind))
        if (shape.dimension if shape else 0) == dimension - 1 and kind != "nodes":
            keys = corner_keys(cells[:, : len(shape.corners) if shape else 1])
            _, first, numbers = np.unique(
                np.vstack([listed.corners, keys]), axis=0, return_index=True, return_inverse=True
            )
            found = first[numbers.ravel()[len(facets) :]]
            facets[found[found < len(facets)]] = True
        else:
            own = np.isin(np.arange(size), cells)
            nodes |= body.spanned_by(own)
            if kind == "nodes":
                facets |= _outer_facets_among(body, own)
    return Selected(nodes | body.nodes_on(facets), facets)


def select(body: Body, groups: Groups, on: Selection) -> Selected:
    """Raises an InputError if nothing is selected."""
    if not isinstance(on, str):
        return _by_position(body, on)
    names = [on] if on in groups else [name for name in groups if name.casefold() == on.casefold()]
    if not names and on.casefold() == "all":
        return Selected(body.nodes_on(body.facets.outer), body.facets.outer)
    if not names:
        way_out = (
            suggest(on, [*groups, "all"])
            if groups
            else 'It has none, so use "all" or a plane such as { x = 0 }.'
        )
        raise InputError(f"the mesh has no group {quote(on)}. {way_out}")
    if not (selected := _by_group(body, groups[names[0]])).nodes.any():
        raise InputError(f"the group {quote(on)} selects nothing: it touches no cell. Choose another.")
    return selected
