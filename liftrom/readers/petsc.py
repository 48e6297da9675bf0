"""PETSc's binary files: big-endian matrices and vectors of real doubles, one after another."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftrom.readers.entries import entry_matrix
from liftrom.readers.labelled import labelled, stacked
from liftrom.readers.variables import FormatError, Shape, Variable, Variables

_VECTOR, _MATRIX, _INDEX_SET, _DENSE = 1211214, 1211216, 1211218, -1
_CLASSES = range(1211200, 1211300)
SIGNATURES = tuple(kind.to_bytes(width, "big") for kind in (_VECTOR, _MATRIX) for width in (4, 8))
_DAMAGED = "it is truncated or corrupt, or from a PETSc with complex or single-precision numbers."


class _Cursor:
    def __init__(self, path: Path) -> None:
        self.rest: Any = np.memmap(path, np.uint8, "r")
        self.index = ">i4" if self.rest[:4].any() else ">i8"

    def take(self, count: int, dtype: str | None = None) -> Any:
        """Indices, unless another type is named. Nothing is copied."""
        if not 0 <= (size := count * np.dtype(dtype or self.index).itemsize) <= len(self.rest):
            raise FormatError(_DAMAGED)
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken.view(dtype or self.index)


def _sparse(lengths: Any, columns: Any, values: Any, shape: Shape) -> Any:
    if ((lengths < 0) | (lengths > len(values))).any() or lengths.sum() != len(values):
        raise FormatError(_DAMAGED)
    rows = np.repeat(np.arange(len(lengths)), lengths.astype(np.int64))
    return entry_matrix(rows, columns.astype(np.int64), np.array(values, float), shape, 0)


def _matrix(file: _Cursor) -> Variable:
    height, width, count = file.take(3).tolist()
    shape = (height, width)
    if count == _DENSE:
        return Variable(partial(file.take(height * width, ">f8").reshape, shape), shape)
    return Variable(
        partial(_sparse, file.take(height), file.take(count), file.take(count, ">f8"), shape), shape
    )


def petsc_variables(path: Path, _: ExitStack) -> Variables:
    file, found, vectors = _Cursor(path), Variables(), []
    while len(file.rest):
        if (kind := int(file.take(1)[0])) == _MATRIX:
            found[f"Mat{len(found)}"] = _matrix(file)
        elif kind == _VECTOR:
            vectors.append(file.take(int(file.take(1)[0]), ">f8"))
        elif kind == _INDEX_SET:
            file.take(int(file.take(1)[0]))
        elif kind in _CLASSES and not vectors:
            break
        else:
            raise FormatError(_DAMAGED)
    if vectors:
        load = partial(stacked, len(vectors), lambda n: labelled(vectors[n]), "vector {}".format, "list")
        found["Vec"] = Variable(load, (len(vectors), len(vectors[0])), "vectors")
    return found
