"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import scipy
from scipy import sparse

from liftrom.readers.labelled import Labelled, labelled, stacked
from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import FormatError, Shape, Variable, Variables, describe_shapes

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]


def cell_steps(shape: Shape, member: Callable[[int], Any]) -> Labelled:
    """A row or column of cells, along a new first axis. `member` gives None for what is not numbers."""
    if math.prod(shape) != max(shape):
        raise FormatError(f"it is a {describe_shapes(shape)} cell array. Save one row or column of cells.")

    def step(number: int) -> Labelled:
        if (array := member(number)) is None or 0 in array.shape:
            raise FormatError(f"cell {number + 1} holds no numbers, so data is missing. Delete that cell.")
        if sparse.issparse(array) and min(array.shape) > 1:
            raise FormatError(f"cell {number + 1} is a sparse matrix. Save it as a variable of its own.")
        return labelled(array)

    return stacked(max(shape), step, lambda number: f"cell {number + 1}", "list")


def _cells(value: Any) -> Labelled:
    return cell_steps(value.shape, lambda n: value.flat[n] if value.flat[n].dtype.kind in "biufc" else None)


def _fields(value: Any, path: str) -> Iterator[tuple[str, Variable]]:
    if value.dtype.kind in "biufc":
        yield path, Variable(lambda: value, value.shape)
    elif value.dtype.kind == "O" and value.size and hasattr(value.flat[0], "dtype"):
        yield path, Variable(partial(_cells, value), value.shape, "cell")
    elif value.size == 1 and not isinstance(value, scipy.io.matlab.MatlabOpaque):
        for field in value.dtype.names or ():
            if hasattr(member := value.flat[0][field], "dtype"):
                yield from _fields(member, f"{path}/{field}")


def _listing(path: Path) -> list[tuple[str, Shape, str]]:
    try:
        return list(scipy.io.whosmat(str(path), appendmat=False))
    except TypeError:  # An object, such as a string or a table, has no size, and SciPy calls it None.
        with path.open("rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        return [entry for name, part in parts if name != "None" for entry in scipy.io.whosmat(part)]


def matlab_variables(path: Path, _: ExitStack) -> Variables:
    found: Variables = {}
    for name, shape, kind in _listing(path):
        # SciPy fills all the members before it reads one. No compression makes them this small.
        if kind in ("struct", "cell") and math.prod(shape) > 30 * path.stat().st_size:
            raise FormatError(f"it is corrupt: {name} claims to be {describe_shapes(shape)}.")
        if kind == "struct":
            found.update(_fields(_load(path, name), name))
        elif kind == "cell" and 0 not in shape:
            found[name] = Variable(partial(lambda name: _cells(_load(path, name)), name), shape, "cell")
        elif kind in NUMERIC_CLASSES and not name.startswith("__"):
            found[name] = Variable(partial(_load, path, name), shape)
    return with_sparse_groups(found)
