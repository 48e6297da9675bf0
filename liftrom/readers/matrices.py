"""A stiffness or mass matrix from a file."""

import numpy as np
from scipy import sparse

from liftrom.readers.formats import checked_values, open_variable, reading
from liftrom.readers.source import Source


def read_matrix(source: Source) -> sparse.csr_array:
    with open_variable(source) as variable, reading(source):
        if len(variable.shape) != 2 or variable.shape[0] != variable.shape[1]:
            raise source.error(f"its shape is {tuple(variable.shape)}, but a square matrix is needed.")
        if not sparse.issparse(variable):
            return sparse.csr_array(checked_values(source, np.asarray(variable[:, :])))
        if hasattr(variable, "check_format"):
            variable.check_format()
        matrix = sparse.csr_array(variable)
        matrix.data = checked_values(source, matrix.data)
        return matrix
