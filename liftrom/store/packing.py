"""The library's values as JSON and plain arrays, for stores and exported models."""

import json
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array
from liftrom.equations.outputs import Output
from liftrom.equations.statement import Condition, Equation, Given, Pair
from liftrom.equations.system import Field, Local, Reading, System, Term
from liftrom.spaces.edges import SLOPE
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import EDGES, Sites
from liftrom.store.declared import conformed
from liftrom.symbolic.effort import stored_effort
from liftrom.symbolic.expressions import format_expression, names_in, parse_expression

_KINDS = {
    kind.__name__: kind
    for kind in (Condition, Equation, Field, Form, Given, Local, Output, Pair, Reading, System, Term)
}
_PARTS = ("data", "indices", "indptr")


def pack(value: Any) -> Any:
    """An Equation, a System or an Output. Defaults are left out, so new attributes change no key."""
    if isinstance(value, Expr):
        return {"expression": format_expression(value), "symbols": sorted(names_in(value))}
    if type(value).__name__ in _KINDS:
        stated = (field.name for field in fields(value) if getattr(value, field.name) != field.default)
        return {"kind of": type(value).__name__} | {name: pack(getattr(value, name)) for name in stated}
    if isinstance(value, Mapping):
        return {"entries": [[key, pack(item)] for key, item in value.items()]}
    return list(map(pack, value)) if isinstance(value, tuple | list) else value


def _unpack(data: Any) -> Any:
    if not isinstance(data, dict):
        return tuple(map(_unpack, data)) if isinstance(data, list) else data
    if "kind of" in data:
        values = {key: _unpack(item) for key, item in data.items() if key != "kind of"}
        if values.pop("on_edges", False):  # Format 2 knew two sets of sites, and two operators.
            values["sites"] = EDGES
        if values.pop("slope", False):
            values["operator"] = SLOPE
        return conformed(_KINDS[data["kind of"]], values, data["kind of"])
    if "entries" in data:
        return {key: _unpack(item) for key, item in data["entries"]}
    return _parsed(data["expression"], tuple(data["symbols"]))


@lru_cache(maxsize=256)
def _parsed(text: str, symbols: tuple[str, ...]) -> Expr:
    """One expression may stand in many places, such as at each position of an output."""
    return parse_expression(text, symbols, derived=True)


@lru_cache(maxsize=64)
@stored_effort()
def _unpack_text(text: str) -> Any:
    return _unpack(json.loads(text))


def unpack(data: Any) -> Any:
    return _unpack_text(json.dumps(data))


@stored_effort()
def parse_saved_start(text: str, parameters: Collection[str]) -> Expr:
    """A start in these names: the parameters, and the media of the space."""
    return parse_expression(text, [*parameters, *"xyzr"], allow_complex=True, derived=True)


def pack_grid(grid: Grid) -> dict[str, Any]:
    """The grid without its media. Defaults are left out, since this keys the runs."""
    axes = [
        [axis.low, axis.high, axis.points, axis.boundary] + [list(axis.on_ends)] * any(axis.on_ends)
        for axis in grid.axes
    ]
    further = {"symmetry": grid.symmetry, "order": grid.order if grid.order != 2 else None}
    return {"axes": axes} | {key: value for key, value in further.items() if value}


def unpack_grid(packed: Mapping[str, Any], media: Mapping[str, Array] | None = None) -> Grid:
    axes = tuple(Axis(*_unpack(axis)) for axis in packed["axes"])
    return Grid(axes, packed.get("symmetry"), packed.get("order", 2), media or {})


def _pack_members(prefix: str, members: Mapping[str, Any]) -> dict[str, Any]:
    """Vectors as they are, and each sparse matrix as its three arrays."""
    arrays = dict[str, Any]()
    for name, member in members.items():
        arrays |= (
            {f"{prefix}{name}_{part}": getattr(member, part) for part in _PARTS}
            if sparse.issparse(member)
            else {prefix + name: member}
        )
    return arrays


def _under(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): own for name, own in arrays.items() if name.startswith(prefix)}


def _unpack_members(arrays: Mapping[str, Any], width: int) -> dict[str, Any]:
    members = {name: values for name, values in arrays.items() if name.rpartition("_")[2] not in _PARTS}
    for name in (name.removesuffix("_data") for name in arrays if name.endswith("_data")):
        parts = tuple(arrays[f"{name}_{part}"] for part in _PARTS)
        members[name] = sparse.csr_array(parts, shape=(len(parts[2]) - 1, width))
    return members


def pack_mesh(mesh: Mesh) -> dict[str, Any]:
    """One-dimensional arrays, by name. What has its default is left out, so that released keys stay."""
    arrays = {"weights": mesh.nodal_weights} | dict(zip("xyz", mesh.positions.T, strict=False))
    arrays |= _pack_members("", {"stiffness": mesh.stiffness, "mass": mesh.mass})
    arrays |= _pack_members("given_", mesh.given) | _pack_members("media.", mesh.media)
    arrays |= {f"cells_{kind}_{cells.shape[1]}": cells.ravel() for kind, cells in mesh.cells.items()}
    for name, sites in mesh.site_sets.items():
        arrays |= {f"sites.{name}": sites.weights} | _pack_members(f"places.{name}.", sites.places)
        arrays |= _pack_members(f"operators.{name}.", sites.operators)
    if mesh.fixed_unknowns is not None:
        arrays["fixed"] = np.isin(np.arange(mesh.size), mesh.fixed).astype(np.int64)
    if mesh.components > 1 or mesh.assembled:
        arrays["layout"] = np.array([mesh.components, mesh.assembled], np.int64)
    return arrays


def unpack_mesh(arrays: Mapping[str, Any], kind: type[Mesh] = Mesh) -> Mesh:
    size, (components, assembled) = len(arrays["weights"]), arrays.get("layout", (1, 0))
    members = _unpack_members({name: own for name, own in arrays.items() if "." not in name}, size)
    cells = {
        shape: np.reshape(nodes, (-1, int(corners))).astype(np.int64)
        for name, nodes in _under("cells_", members).items()
        for shape, _, corners in [name.rpartition("_")]
    }
    site_sets = {
        name: Sites(
            np.arange(len(weights)),
            weights,
            _under(f"places.{name}.", arrays),
            _unpack_members(_under(f"operators.{name}.", arrays), size),
        )
        for name, weights in _under("sites.", arrays).items()
    }
    return kind(
        members["stiffness"],
        members["mass"],
        arrays["weights"],
        np.reshape([arrays[axis] for axis in "xyz" if axis in arrays], (-1, size)).T,
        _under("given_", members),
        cells,
        components=int(components),
        fixed_unknowns=np.flatnonzero(arrays["fixed"]) if "fixed" in arrays else None,
        site_sets=site_sets,
        media=_under("media.", arrays),
        assembled=bool(assembled),
    )
