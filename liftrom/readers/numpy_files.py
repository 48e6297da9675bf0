"""NumPy's .npy and .npz, and the .npz of scipy.sparse.save_npz."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import FormatError, Shape, Variable, Variables

PICKLED = "it holds pickled Python objects, which are never loaded. Save plain arrays with numpy.save."


def _shape(file: IO[bytes]) -> Shape | None:
    """From the header alone. None for pickled objects."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return None if dtype.hasobject else shape


def npy_variables(path: Path, _: ExitStack) -> Variables:
    with path.open("rb") as file:
        if _shape(file) is None:
            raise FormatError(PICKLED)
    return {"": Variable(partial(np.load, path, mmap_mode="r", allow_pickle=False))}


def npz_variables(path: Path, stack: ExitStack) -> Variables:
    archive = stack.enter_context(np.load(stack.enter_context(path.open("rb")), allow_pickle=False))
    members = [name for name in archive.zip.namelist() if name.endswith(".npy")]
    if not members:
        raise FormatError("it is a zip file with no NumPy array. Unpack it, or save a spreadsheet as CSV.")
    if {"format", "shape", "data"} <= set(archive.files):
        return {"": Variable(partial(sparse.load_npz, path))}
    found: Variables = {}
    for member in members:
        with archive.zip.open(member) as file:
            if (shape := _shape(file)) is not None:
                found[member.removesuffix(".npy")] = Variable(partial(archive.get, member), shape)
    if not found:
        raise FormatError(PICKLED)
    return with_sparse_groups(found)
