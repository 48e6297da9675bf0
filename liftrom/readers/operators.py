"""A matrix that need not be square, from a file."""

from scipy import sparse

from liftrom.readers.formats import checked_values, dense_values, describe_entry, open_variable
from liftrom.readers.source import Source
from liftrom.readers.variables import describe_shapes


def read_operator(source: Source) -> sparse.csr_array:
    """A real and finite matrix. Its file must state its size, which a list of entries alone does not."""
    with open_variable(source) as variable:
        if len(variable.shape) != 2:
            raise source.error(f"its size is {describe_shapes(variable.shape)}, but a matrix is needed.")
        entries = sparse.coo_array(variable if sparse.issparse(variable) else dense_values(source, variable))
    rows, columns = entries.coords
    values = checked_values(source, entries.data, False, lambda k: describe_entry((rows[k], columns[k])))
    return sparse.csr_array((values, (rows, columns)), entries.shape)
