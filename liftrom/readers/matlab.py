"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import Variable, Variables

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]


def _fields(value: Any, path: str) -> Iterator[tuple[str, Variable]]:
    if value.dtype.kind in "biufc":
        yield path, Variable(lambda: value, value.shape)
    elif value.size == 1:
        for field in value.dtype.names or ():
            if hasattr(member := value.flat[0][field], "dtype"):
                yield from _fields(member, f"{path}/{field}")


def matlab_variables(path: Path, _: ExitStack) -> Variables:
    found: Variables = {}
    for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
        if kind == "struct":
            found.update(_fields(_load(path, name), name))
        elif kind in NUMERIC_CLASSES and not name.startswith("__"):
            found[name] = Variable(partial(_load, path, name), shape)
    return with_sparse_groups(found)
