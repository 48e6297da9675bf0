"""NetCDF 3. Files of version 4 are HDF5."""

import io
import os
from contextlib import ExitStack
from pathlib import Path

import scipy

from liftrom.readers.conventions import Stored, conventional_variables
from liftrom.readers.sparse_groups import with_sparse_groups
from liftrom.readers.variables import FormatError, Variables

_UNWRITTEN = {"h": -32767, "i": -2147483647}


class _Bounded(io.FileIO):
    """Sets aside no more memory than the file could fill."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= os.fstat(self.fileno()).st_size:
            raise EOFError("its header claims more than the file holds")
        return super().read(size)


def netcdf_variables(path: Path, stack: ExitStack) -> Variables:
    file = stack.enter_context(_Bounded(path))
    if file.read(4) == b"CDF\x05":
        raise FormatError("it is in NetCDF's CDF-5 format. Convert it with nccopy -k nc4.")
    file.seek(0)
    opened = scipy.io.netcdf_file(file, mmap=True)
    # SciPy warns if it closes the file while arrays remain. Closed first, the mapping goes with the last one.
    stack.callback(lambda: opened.fp.close())
    arrays = {
        name: Stored(v.data, v._attributes, v.dimensions, _UNWRITTEN.get(v.typecode()))
        for name, v in opened.variables.items()
        if v.typecode() != "c"
    }
    return with_sparse_groups(conventional_variables(arrays))
