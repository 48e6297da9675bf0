"""Arrays side by side that spell a sparse matrix: triplets, or compressed rows or columns."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Indices
from liftrom.readers.entries import whole_numbers
from liftrom.readers.variables import FormatError, Shape, Variable, Variables, describe_shapes

_COMPRESSED = ("indptr", "indices", "data")
_SPELLINGS = (
    _COMPRESSED,
    ("i", "j", "v"),
    ("row", "col", "data"),
    ("row", "col", "val"),
    ("rows", "cols", "values"),
)
_SIZES = ("shape", "nrows", "ncols")


def _flat(variable: Variable) -> Any:
    array = variable.load()
    return np.ravel(array[(slice(None),) * len(array.shape)])


def _stated_shape(parts: Variables, attributes: Mapping[str, Any]) -> Shape | None:
    stated = [_flat(parts[name]) for name in _SIZES if name in parts]
    stated += [np.ravel(attributes[name]) for name in (*_SIZES, "h5sparse_shape") if name in attributes]
    return tuple(whole_numbers(np.concatenate(stated))[:2].tolist()) if stated else None


def _triplets(rows: Indices, columns: Indices, values: Any, shape: Shape | None) -> Any:
    """Indices count from 1 unless one is 0, since a stiffness or mass has no empty first row."""
    base = int(min(rows.min(), columns.min()) > 0)
    if shape and base and rows.max() < shape[0] and columns.max() < shape[1]:
        raise FormatError(
            f"its indices reach neither end of {describe_shapes(shape)}, so they may count from 0 or from 1. "
            "Store the first diagonal entry, even if it is zero."
        )
    size = int(max(rows.max(), columns.max())) + 1 - base
    return sparse.coo_array((values, (rows - base, columns - base)), shape or (size, size))


def _assemble(parts: Variables, spelling: tuple[str, ...], attributes: Mapping[str, Any]) -> Any:
    first, second = (whole_numbers(_flat(parts[name])) for name in spelling[:2])
    values, shape = _flat(parts[spelling[2]]), _stated_shape(parts, attributes)
    if spelling != _COMPRESSED:
        return _triplets(first, second, values, shape)
    marks = (attributes.get(name) for name in ("format", "encoding-type", "h5sparse_format"))
    kind = sparse.csc_array if any("csc" in str(mark) for mark in marks) else sparse.csr_array
    base = first[0]
    return kind((values, second - base, first - base), shape or (len(first) - 1,) * 2)


def _files(parts: Variables) -> list[Path]:
    return [path for part in parts.values() for path in part.files()]


def with_sparse_groups(found: Variables, attributes: Mapping[str, Any] | None = None) -> Variables:
    """With each group that spells a matrix in place of its parts. `attributes` are the groups', by path."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for path in found:
        group, _, name = path.rpartition("/")
        groups[group][name.lower()] = path
    joined = dict(found)
    for group, paths in groups.items():
        if spelling := next((names for names in _SPELLINGS if paths.keys() >= set(names)), None):
            parts = {name: joined.pop(paths[name]) for name in (*spelling, *_SIZES) if name in paths}
            load = partial(_assemble, parts, spelling, (attributes or {}).get(group, {}))
            joined[group] = Variable(load, files=partial(_files, parts))
    return joined
