"""Opening a source's variable, with messages that name the file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.contents import find_variable
from liftrom.readers.entries import check_size
from liftrom.readers.labelled import labelled
from liftrom.readers.source import Source, reading
from liftrom.readers.variables import FormatError


@contextmanager
def open_variable(source: Source, role: str = "") -> Iterator[Any]:
    """A sparse matrix, or an array that may be read only when it is sliced."""
    with ExitStack() as stack:
        with reading(source):
            variable = find_variable(source.file, source.variable, stack, role).load()
            if 0 in variable.shape:
                raise FormatError("it is empty.")
            if sparse.issparse(variable):
                check_size(variable.shape, variable.nnz)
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
        values = labelled(variable).whole()
    return checked_values(source, values, allow_complex, describe_entry)
