"""Triplet text, Harwell-Boeing and PETSc: each gives back any matrix, and withstands damage."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from support.array_files import read_damaged, whole_run


def lines(matrix, form, base=1):
    entries = sparse.coo_array(matrix)
    return "".join(
        form % (i + base, j + base, v) for i, j, v in zip(*entries.coords, entries.data, strict=True)
    )


def abaqus(matrix):
    entries = sparse.coo_array(np.tril(matrix))
    return "".join(
        f"{10 * (i // 2) + 1},{i % 2 + 1}, {10 * (j // 2) + 1},{j % 2 + 1}, {v: .17e}\n"
        for i, j, v in zip(*entries.coords, entries.data, strict=True)
    )


def freefem(matrix, title, sizes, half, base):
    matrix = np.tril(matrix) if half else matrix
    sizes = sizes.format(n=len(matrix), count=np.count_nonzero(matrix), half=half)
    return f"# {title}\n# n m\n{sizes}\n" + lines(matrix, "%9d %9d %.20g\n", base)


def harwell_boeing(matrix, kind, letter="E"):
    stored = sparse.csc_array(np.tril(matrix) if kind.upper() == "RSA" else matrix)
    parts = [
        ["".join(form % value for value in values[k : k + each]) for k in range(0, len(values), each)]
        for values, form, each in (
            (stored.indptr + 1, "%3d", 9),
            (stored.indices + 1, "%2d", 7),
            (stored.data, "%23.16E", 3),
        )
    ]
    counts = "".join(f"{count:14}" for count in (sum(map(len, parts)), *map(len, parts), 0))
    sizes = kind.ljust(14) + "".join(f"{size:14}" for size in (*stored.shape, stored.nnz, 0))
    body = "\n".join(line.replace("E", letter) for part in parts for line in part)
    return f"A title\n{counts}\n{sizes}\n(9I3)           (7I2)           (1P,3{letter}23.16)\n{body}\n"


def petsc(matrix, index):
    stored = sparse.csr_array(matrix)
    indices = np.concatenate([[1211216, *stored.shape, stored.nnz], np.diff(stored.indptr), stored.indices])
    return indices.astype(index).tobytes() + stored.data.astype(">f8").tobytes()


def petsc_vector(values, index=">i4"):
    return np.array([1211214, len(values)], index).tobytes() + values.astype(">f8").tobytes()


MORSE, HASHED = "Sparse Matrix (Morse)", " HashMatrix Matrix (COO) 0x2d90200"
COUNTED = {
    "morse": lambda m: freefem(m, MORSE, "{n} {n} {half}  {count}", 0, 1),
    "half morse": lambda m: freefem(m, MORSE, "{n} {n} {half}  {count}", 1, 1),
    "hashed": lambda m: freefem(m, HASHED, "{n} {n} {count} {half} 0 0 0", 0, 0),
    "half hashed, fortran": lambda m: freefem(m, HASHED, "{n} {n} {count} {half} 1 0 0", 1, 1),
    "rua": lambda m: harwell_boeing(m, "RUA"),
    "half rsa": lambda m: harwell_boeing(m, "rsa", "D"),
    "petsc32": lambda m: petsc(m, ">i4"),
    "petsc64": lambda m: petsc(m, ">i8"),
    "sizes first": lambda m: f"{len(m)} {len(m)} {np.count_nonzero(m)}\n" + lines(m, "%d %d %.17g\n"),
}
WRITERS = COUNTED | {
    "spconvert": lambda m: lines(m, "%d %d %.17g\n") + f"{len(m)} {len(m)} 0\n",
    "save -ascii": lambda m: lines(m, "   %.7e   %.7e   %.16e\n"),
    "from zero": lambda m: "i,j,value\n" + lines(m, "%d,%d,%.17g\n", 0),
    "half upper": lambda m: lines(np.triu(m), "%d, %d, %.17g\n"),
    "half abaqus": abaqus,
}


def random_matrix(seed, symmetric):
    random = np.random.default_rng(seed)
    size = random.integers(6, 20)
    matrix = random.normal(size=(size, size)) * 10.0 ** random.integers(-9, 9, (size, size))
    matrix *= (random.random((size, size)) < 0.3) | np.eye(size, dtype=bool)
    return matrix + matrix.T if symmetric else matrix


def written(tmp_path, content):
    (path := tmp_path / "K.mtx").write_bytes(content.encode() if isinstance(content, str) else content)
    return Source(path)


@pytest.mark.parametrize("name", WRITERS)
def test_any_matrix_comes_back_exactly(tmp_path, name):
    for seed in range(8):
        matrix = random_matrix(seed, "half" in name)
        assert np.array_equal(read_matrix(written(tmp_path, WRITERS[name](matrix))).toarray(), matrix)


@pytest.mark.parametrize("name", COUNTED)
def test_a_truncated_file_is_refused(tmp_path, name):
    content = COUNTED[name](random_matrix(0, True))
    for length in np.random.default_rng(0).integers(60, len(content) - 45, 15):
        with pytest.raises(InputError, match=r"K\.mtx"):
            read_matrix(written(tmp_path, content[:length]))


@pytest.mark.parametrize("name", ["morse", "half rsa", "petsc32", "petsc64", "spconvert", "half abaqus"])
def test_damage_takes_little_memory(tmp_path, name):
    source = written(tmp_path, WRITERS[name](random_matrix(1, True)[:6, :6]))
    assert read_damaged(source.file, lambda: read_matrix(source))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1 2.5\n2000000000 2000000000 0\n", "claims to be 2000000000"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2000000000 2000000000 1\n1 1 2\n", "claims"),
        (harwell_boeing(np.eye(3), "RSA")[:-2], "inside its last number"),
        (harwell_boeing(np.eye(3), "PSA"), "type is PSA"),
        (petsc(np.eye(3), ">i4") + bytes(24), "complex or single"),
        (petsc(np.eye(3), ">i4") * 2, r"Mat0 \(3 × 3\), Mat1"),
    ],
)
def test_refusals_name_their_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(written(tmp_path, content))


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    scipy.io.hb_write(tmp_path / "K.hb", sparse.csc_array(matrix := random_matrix(0, False)))
    assert read_matrix(Source(tmp_path / "K.hb")).toarray() == pytest.approx(matrix, rel=1e-15, abs=0)


def test_petsc_vectors_are_a_diagonal_or_snapshots(tmp_path):
    run = np.arange(1.0, 13).reshape(3, 4)
    assert np.array_equal(read_matrix(written(tmp_path, petsc_vector(run[0], ">i8"))).diagonal(), run[0])
    assert np.array_equal(whole_run(written(tmp_path, b"".join(map(petsc_vector, run))), [(4,)])[0], run)
    for step, values in enumerate(run):
        (tmp_path / f"u{step}.bin").write_bytes(petsc_vector(values))
    assert np.array_equal(whole_run(Source(tmp_path / "u*.bin"), [(4,)])[0], run)
