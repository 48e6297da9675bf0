"""A stiffness or mass matrix from a file."""

from scipy import sparse

from liftrom.readers.formats import checked_values, dense_values, describe_entry, open_variable
from liftrom.readers.source import Source
from liftrom.readers.variables import describe_shapes


def read_matrix(source: Source) -> sparse.csr_array:
    """Square, real and finite. Entries that are listed twice add up, as in finite-element assembly."""
    with open_variable(source) as variable:
        if len(variable.shape) != 2 or variable.shape[0] != variable.shape[1]:
            raise source.error(
                f"its size is {describe_shapes(variable.shape)}, but a square matrix is needed."
            )
        if not sparse.issparse(variable):
            return sparse.csr_array(dense_values(source, variable))
        entries = sparse.coo_array(variable)
    rows, columns = entries.coords
    values = checked_values(source, entries.data, False, lambda k: describe_entry((rows[k], columns[k])))
    return sparse.csr_array((values, (rows, columns)), entries.shape)
