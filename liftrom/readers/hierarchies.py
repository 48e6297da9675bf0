"""The arrays in HDF5 (MATLAB v7.3 too) and zarr files, and the groups that spell a sparse matrix."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

Entries = dict[str, Callable[[], Any]]
"""By name, each variable's loader. It gives a sparse matrix, or something with a shape that can be sliced."""
_TRIPLETS = (("i", "j", "v"), ("row", "col", "data"), ("rows", "cols", "values"), ("row", "col", "val"))


def _complex(values: Any) -> Any:
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


@dataclass(frozen=True)
class _AsInMatlab:
    """HDF5 holds MATLAB's arrays with their axes reversed."""

    dataset: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return (0, 0) if self.dataset.attrs.get("MATLAB_empty") else tuple(self.dataset.shape[::-1])

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return _complex(self.dataset[key[::-1]]).T


def _matlab_sparse(group: Any) -> Any:
    starts = group["jc"][...].astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape)
    return sparse.csc_array((_complex(group["data"][...]), group["ir"][...].astype(np.int64), starts), shape)


def _triplets(rows: Any, columns: Any, values: Any) -> Any:
    """Indices count from 1 unless one is 0. A stiffness or mass has no empty first row, so that is safe."""
    i, j = (np.ravel(index[...]).astype(np.int64) for index in (rows, columns))
    base = int(min(i.min(), j.min()) > 0)
    size = int(max(i.max(), j.max())) + 1 - base
    return sparse.coo_array((np.ravel(values[...]), (i - base, j - base)), (size, size))


def _compressed(members: Mapping[str, Any]) -> Any:
    data, indices, starts = (np.ravel(members[name][...]) for name in ("data", "indices", "indptr"))
    return sparse.csr_array((data, indices, starts), (len(starts) - 1,) * 2)


def sparse_loader(members: Mapping[str, Any]) -> Callable[[], Any] | None:
    folded = {name.lower(): member for name, member in members.items()}
    # Some writers wrap each array in a group of its own.
    folded = {n: m["matrix"] if not hasattr(m, "shape") and "matrix" in m else m for n, m in folded.items()}
    if {"data", "indices", "indptr"} <= folded.keys():
        return partial(_compressed, folded)
    for names in _TRIPLETS:
        if set(names) <= folded.keys():
            return partial(_triplets, *(folded[name] for name in names))
    return None


def walk(node: Any, path: str = "") -> Iterator[tuple[str, Callable[[], Any]]]:
    """Over an h5py or zarr group or array."""
    if hasattr(node, "shape"):
        if node.attrs.get("MATLAB_class") not in (b"char", b"cell") and np.dtype(node.dtype).kind not in "OSUT":
            yield path, lambda: _AsInMatlab(node) if "MATLAB_class" in node.attrs else node
    elif "MATLAB_sparse" in node.attrs:
        yield path, partial(_matlab_sparse, node)
    elif path.count("/") < 16:  # Links can form a loop.
        members = {name: node[name] for name in sorted(node.keys()) if not name.startswith("#")}
        if loader := sparse_loader(members):
            yield path, loader
            return
        for name, member in members.items():
            yield from walk(member, f"{path}/{name}".lstrip("/"))
