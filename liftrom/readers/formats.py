"""Opening a variable in any of the formats. The content decides the format, and nothing is unpickled."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.hierarchies import hdf5_variables, zarr_variables
from liftrom.readers.matlab import matlab_variables
from liftrom.readers.matrix_market import BANNER, parse_matrix_market
from liftrom.readers.numpy_files import PICKLED, npy_variables, npz_variables
from liftrom.readers.source import Source
from liftrom.readers.tables import parse_table
from liftrom.readers.text import read_text
from liftrom.readers.variables import FormatError, Variable, Variables, describe_shapes

_LISTED = 30


def _text_variables(path: Path, _: ExitStack) -> Variables:
    text = read_text(path, ascii_matters_only=True)
    if re.search(r"^# name: .*\n# type: ", text[:1000], re.MULTILINE):
        raise FormatError("it is in Octave's own text format. Save it with save -v7.")
    marked = BANNER.search(text, endpos=2000) or ".mtx" in map(str.lower, path.suffixes)
    return {"": Variable(partial(parse_matrix_market if marked else parse_table, text))}


def _format(path: Path) -> Callable[[Path, ExitStack], Variables]:
    if path.is_dir():
        return zarr_variables
    with path.open("rb") as file:
        head = file.read(516)
    if not head:
        raise FormatError("it is empty.")
    if re.match(rb"\x80[\x02-\x05]", head):
        raise FormatError(PICKLED)
    if b"\x89HDF" in (head[:4], head[512:]) or head.startswith(b"MATLAB 7.3 MAT-file"):
        return hdf5_variables
    if head.startswith(b"\x93NUMPY"):
        return npy_variables
    if head.startswith(b"PK\x03\x04"):
        return npz_variables
    # Version 4 has no signature.
    if head.startswith(b"MATLAB 5.0 MAT-file") or (path.suffix.lower() == ".mat" and b"\0" in head):
        return matlab_variables
    return _text_variables


def _choose(wanted: str | None, found: Variables) -> Variable:
    if not found:
        raise FormatError("it holds no numeric array.")
    if wanted:
        path = wanted.strip("/")
        # Julia's DataDrop wraps a dense array in a group.
        for name in (path, path.replace(".", "/"), f"{path}/matrix"):
            if name in found:
                return found[name]
        if list(found) == [""]:
            raise FormatError("it has no named variables. Leave `variable` out.")
    arrays = {name: v for name, v in found.items() if v.shape is None or math.prod(v.shape) != 1} or found
    if not wanted and len(arrays) == 1:
        return next(iter(arrays.values()))
    listed = [
        f"{name or '/'} ({describe_shapes(variable.shape or variable.load().shape)})"
        for name, variable in list(arrays.items())[:_LISTED]
    ]
    cause = f"it has no numeric variable {wanted}" if wanted else "it holds several variables"
    more = f" and {len(arrays) - _LISTED} more" * (len(arrays) > _LISTED)
    raise FormatError(f"{cause}. Set `variable` to one of: {', '.join(listed)}{more}.")


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Turns whatever a format's library raises into a message that names the file."""
    try:
        yield
    except InputError:
        raise
    except FormatError as error:
        raise source.error(str(error)) from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{source.file} cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise source.error(
            "it is corrupt, or too large to read at once. Save it as .npy, HDF5 or zarr."
        ) from None
    except Exception as error:  # On damaged bytes, the libraries raise nearly every kind there is.
        raise source.error(f"it is truncated or corrupt ({error}). Save or copy it again.") from error


@contextmanager
def open_variable(source: Source) -> Iterator[Any]:
    """A sparse matrix, or an array that may be read only when it is sliced."""
    with ExitStack() as stack:
        with reading(source):
            variable = _choose(source.variable, _format(source.file)(source.file, stack)).load()
            if 0 in variable.shape:
                raise FormatError("it is empty.")
            # SciPy's loops trust the indices, and would crash on bad ones.
            if hasattr(variable, "check_format"):
                variable.check_format(full_check=True)
        yield variable


def checked_values(source: Source, values: Any, allow_complex: bool, place: Callable[[Any], str]) -> Any:
    """As doubles, if they are finite numbers. `place` puts an index of `values` into words."""
    if values.dtype.kind not in "biufc":
        raise source.error(f"it holds {values.dtype}, not numbers.")
    is_complex = values.dtype.kind == "c"
    if not (finite := np.isfinite(values)).all():
        index = np.unravel_index(finite.argmin(), values.shape)
        raise source.error(
            f"{place(index)} holds {'NaN' if np.isnan(values[index]) else 'an infinite value'}."
        )
    if is_complex and allow_complex:
        return np.array(values, complex)
    if is_complex and values.imag.any():
        raise source.error("it is complex, but real values are needed. The imaginary part is never dropped.")
    return np.array(values.real, float)


def describe_entry(index: Any) -> str:
    return f"entry ({', '.join(str(position + 1) for position in index)}), counting from 1,"


def dense_values(source: Source, variable: Any, allow_complex: bool = False) -> Any:
    with reading(source):
        whole = (slice(None),) * len(variable.shape)
        values = variable.toarray() if sparse.issparse(variable) else np.asarray(variable[whole])
    return checked_values(source, values, allow_complex, describe_entry)
