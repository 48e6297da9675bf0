import io

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from liftrom.readers.matrix_market import parse_matrix_market
from liftrom.readers.variables import FormatError

HEAD = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_reads_what_scipy_writes(kind, symmetry):
    a = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j]
    a = {"general": a[:3], "symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.conj().T}[
        symmetry
    ]
    scipy.io.mmwrite(file := io.BytesIO(), kind(a), symmetry=symmetry)
    assert (sparse.coo_array(parse_matrix_market(file.getvalue().decode())).toarray() == a).all()


def test_reads_a_title_fortran_exponents_comments_and_the_upper_triangle():
    text = f"A title\n\n{HEAD.upper()}% K\n\n 2 2 2\n1\t1 1.0D-3\n\n1 2 -2.5d+1 % coupling"
    assert parse_matrix_market(text).toarray().tolist() == [[1e-3, -25], [-25, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "2 2 1\n1 1 1,5\n", "line 3: '1 1 1,5'"),
        (HEAD + "2 2 1\n1 1 1 5\n", "line 3"),
        (HEAD + "2 2 2\n1 1 1\n", "truncated.*2 entries, not 1"),
        (HEAD, "truncated"),
        (HEAD + "2 2 1\n0 0 1\n", r"\(0, 0\) is outside.*count from 1"),
        (HEAD + "2 2 1\n1.5 1 1\n", "1.5 is not a whole number"),
        (HEAD + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        (HEAD.replace("real", "pattern") + "2 2 1\n1 1\n", "no values"),
    ],
)
def test_a_bad_file_names_the_cause(text, message):
    with pytest.raises(FormatError, match=message):
        parse_matrix_market(text)
