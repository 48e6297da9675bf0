"""The library's values as JSON and plain arrays, for stores and exported models."""

import json
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.equations.outputs import Output
from liftrom.equations.statement import Condition, Equation, Given, Pair
from liftrom.equations.system import Field, Local, Reading, System, Term
from liftrom.spaces.edges import SLOPE
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import EDGES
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
        return _KINDS[data["kind of"]](**values)
    if "entries" in data:
        return {key: _unpack(item) for key, item in data["entries"]}
    return parse_expression(data["expression"], data["symbols"], derived=True)


@lru_cache(maxsize=64)
def _unpack_text(text: str) -> Any:
    return _unpack(json.loads(text))


def unpack(data: Any) -> Any:
    return _unpack_text(json.dumps(data))


def parse_saved_start(text: str, parameters: Collection[str]) -> Expr:
    return parse_expression(text, [*parameters, *"xyzr"], allow_complex=True, derived=True)


def pack_grid(grid: Grid) -> dict[str, Any]:
    axes = [[axis.low, axis.high, axis.points, axis.boundary] for axis in grid.axes]
    return {"axes": axes} | ({"symmetry": grid.symmetry} if grid.symmetry else {})


def unpack_grid(packed: Mapping[str, Any]) -> Grid:
    return Grid(tuple(Axis(*axis) for axis in packed["axes"]), packed.get("symmetry"))


def pack_mesh(mesh: Mesh) -> dict[str, Any]:
    arrays = {"weights": mesh.nodal_weights} | dict(zip("xyz", mesh.positions.T, strict=False))
    members = {"stiffness": mesh.stiffness, "mass": mesh.mass} | {
        f"given_{n}": v for n, v in mesh.given.items()
    }
    for name, member in members.items():
        arrays |= (
            {f"{name}_{part}": getattr(member, part) for part in _PARTS}
            if sparse.issparse(member)
            else {name: member}
        )
    return arrays | {f"cells_{kind}_{cells.shape[1]}": cells.ravel() for kind, cells in mesh.cells.items()}


def unpack_mesh(arrays: Mapping[str, Any], kind: type[Mesh] = Mesh) -> Mesh:
    size = len(arrays["weights"])
    members = {name: values for name, values in arrays.items() if name.rpartition("_")[2] not in _PARTS}
    for name in (name.removesuffix("_data") for name in arrays if name.endswith("_data")):
        members[name] = sparse.csr_array(
            tuple(arrays[f"{name}_{part}"] for part in _PARTS), shape=(size, size)
        )
    positions = np.reshape([arrays[axis] for axis in "xyz" if axis in arrays], (-1, size)).T
    given = {
        name.removeprefix("given_"): member for name, member in members.items() if name.startswith("given_")
    }
    cells = {
        shape: np.reshape(members[name], (-1, int(corners))).astype(np.int64)
        for name in members
        if name.startswith("cells_")
        for shape, _, corners in [name.removeprefix("cells_").rpartition("_")]
    }
    return kind(members["stiffness"], members["mass"], arrays["weights"], positions, given, cells)
