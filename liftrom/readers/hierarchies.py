"""HDF5 (MATLAB v7.3 too) and zarr, whose groups and arrays look alike."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.matlab import NUMERIC_CLASSES
from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import FormatError, Shape, Variable, Variables


def _complex(values: Any) -> Any:
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


@dataclass(frozen=True)
class _AsInMatlab:
    """HDF5 holds MATLAB's arrays with their axes reversed."""

    dataset: Any

    @property
    def shape(self) -> Shape:
        return (0, 0) if self.dataset.attrs.get("MATLAB_empty") else tuple(self.dataset.shape[::-1])

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return _complex(self.dataset[key[::-1]]).T


def _matlab_sparse(group: Any, shape: Shape) -> Any:
    if "data" not in group:
        return sparse.csc_array(shape)
    rows, starts = (group[name][...].astype(np.int64) for name in ("ir", "jc"))
    return sparse.csc_array((_complex(group["data"][...]), rows, starts), shape)


def _unpacked(array: Any) -> Any:
    if array.attrs.get("scale_factor", 1) != 1 or array.attrs.get("add_offset", 0) != 0:
        raise FormatError("its values are packed with scale_factor or add_offset. Save them as plain floats.")
    return array


def _variable(node: Any) -> Variable | None:
    """None for all but numbers."""
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Variable(partial(_matlab_sparse, node, shape), shape)
    if getattr(node, "shape", None) is None:
        return None
    if kind := node.attrs.get("MATLAB_class"):
        array = _AsInMatlab(node)
        return Variable(lambda: array, array.shape) if np.bytes_(kind).decode() in NUMERIC_CLASSES else None
    return Variable(partial(_unpacked, node), node.shape) if node.dtype.kind in "biufc" else None


def _walk(node: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    yield path, node
    # Links can form a loop, or lead nowhere. MATLAB keeps the contents of cells under #refs#.
    if hasattr(node, "keys") and "MATLAB_sparse" not in node.attrs and node not in above:
        for name in sorted(node.keys()):
            if not name.startswith("#") and (member := node.get(name)) is not None:
                yield from _walk(member, f"{path}/{name}".lstrip("/"), (*above, node))


def _variables(root: Any) -> Variables:
    nodes = dict(_walk(root))
    found = {path: variable for path, node in nodes.items() if (variable := _variable(node))}
    return with_sparse_groups(found, {path: node.attrs for path, node in nodes.items()})


def hdf5_variables(path: Path, stack: ExitStack) -> Variables:
    import h5py

    # Locks fail on many cluster file systems.
    return _variables(stack.enter_context(h5py.File(path, "r", locking=False)))


def zarr_variables(path: Path, _: ExitStack) -> Variables:
    import zarr

    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise FormatError("it is a folder, but not a zarr array or group. Name a file in it.")
    return _variables(zarr.open(path, mode="r"))
