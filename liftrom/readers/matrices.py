"""A stiffness or mass matrix from a file."""

from typing import Any

import numpy as np
from scipy import sparse

from liftrom.readers.entries import mirrored
from liftrom.readers.formats import checked_values, dense_values, describe_entry, open_variable
from liftrom.readers.labelled import labelled
from liftrom.readers.nodes import squeezed
from liftrom.readers.selection import selected
from liftrom.readers.source import Source, reading
from liftrom.readers.triplets import is_two_sided, listed_matrix
from liftrom.readers.variables import Shape, describe_shapes


def _is_square(shape: Shape) -> bool:
    return len(shape) == 2 and shape[0] == shape[1]


def _matrix(source: Source, variable: Any) -> Any:
    if source.index is not None:
        whole = labelled(variable)
        variable = (
            selected(source, whole, lambda view: _is_square(view.shape) or len(view.shape) == 1) or whole
        )
    shape = tuple(variable.shape)
    if _is_square(shape):
        return variable if sparse.issparse(variable) else dense_values(source, variable)
    if len(squeezed(shape)) == 1:
        return sparse.diags_array(dense_values(source, variable).ravel())
    if len(shape) == 2 and shape[1] in (3, 5) and not sparse.issparse(variable):
        with reading(source):
            if (matrix := listed_matrix(dense_values(source, variable))) is not None:
                return matrix
    raise source.error(
        f"its size is {describe_shapes(shape)}, but a square matrix is needed, "
        "or its diagonal, or lines of row, column and value."
    )


def read_matrix(source: Source) -> sparse.csr_array:
    """A square, real and finite matrix. Entries that are listed twice add up, as in an assembly."""
    with open_variable(source) as variable:
        entries = sparse.coo_array(_matrix(source, variable))
    rows, columns = entries.coords
    values = checked_values(source, entries.data, False, lambda k: describe_entry((rows[k], columns[k])))
    return sparse.csr_array((values, (rows, columns)), entries.shape)


def read_symmetric(source: Source) -> sparse.csr_array:
    """A matrix that is meant to be symmetric, so that a file may hold just one entry of each pair."""
    matrix = read_matrix(source)
    is_whole = is_two_sided(matrix) or matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())
    return matrix if is_whole else sparse.csr_array(mirrored(matrix, "symmetric"))
