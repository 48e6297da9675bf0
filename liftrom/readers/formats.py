"""Opening a variable in any of the formats. The content decides the format, and nothing is unpickled."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.hierarchies import Entries, sparse_loader, walk
from liftrom.readers.source import Source
from liftrom.readers.tables import read_table
from liftrom.readers.text import read_text

_CORRUPTION = (OSError, ValueError, KeyError, TypeError, IndexError, EOFError, RuntimeError, OverflowError, zlib.error, zipfile.BadZipFile, scipy.io.matlab.MatReadError)


def _matlab_entries(variables: dict[str, Any], prefix: str = "") -> Entries:
    entries: Entries = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            entries |= _matlab_entries({field: value.flat[0][field] for field in value.dtype.names}, f"{prefix}{name}/")
        elif not name.startswith("__") and hasattr(value, "dtype") and value.dtype.kind in "biufc":
            entries[prefix + name] = partial(variables.get, name)
    return entries


def _archive_entries(path: Path, stack: ExitStack) -> Entries:
    archive = stack.enter_context(np.load(stack.enter_context(path.open("rb")), allow_pickle=False))
    if {"format", "shape", "data"} <= set(archive.files):
        return {"": partial(sparse.load_npz, path)}
    if len(archive.files) <= 4 and (loader := sparse_loader(dict(archive))):
        return {"": loader}
    return {name: partial(archive.get, name) for name in archive.files}


def _matrix_market(path: Path, text: str) -> Any:
    banner, *lines = (line.strip() for line in text.strip().split("\n"))
    body = "\n".join(line for line in lines if line and not line.startswith("%"))
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", body)
    # SciPy would stop at a stray character, and take 1,5 for 1.
    if stray := re.search(r"\S*[^\d\s.eE+-]\S*", re.sub(r"(?i)nan|inf(inity)?", "0", body)):
        raise InputError(f"{path.name}: {stray[0]!r} is not a number. Write decimals with a point.")
    return scipy.io.mmread(io.StringIO(f"%%MatrixMarket {banner.lower().split(maxsplit=1)[1]}\n{body}\n"))


def _entries(path: Path, stack: ExitStack) -> Entries:
    if path.is_dir():
        import zarr

        return dict(walk(zarr.open(path, mode="r")))
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        import h5py

        return dict(walk(stack.enter_context(h5py.File(path, "r", locking=False))))
    if head.startswith(b"\x93NUMPY"):
        return {"": partial(np.load, path, mmap_mode="r", allow_pickle=False)}
    if head.startswith(b"PK\x03\x04"):
        return _archive_entries(path, stack)
    if head.startswith(b"MATLAB") and b"\0" in head:
        return _matlab_entries(scipy.io.loadmat(path))
    zipped = head.startswith(b"\x1f\x8b")
    text = gzip.decompress(path.read_bytes()).decode() if zipped else read_text(path, ascii_matters_only=True)
    if text[:100].lstrip().lower().startswith("%%matrixmarket"):
        return {"": partial(_matrix_market, path, text)}
    if ".mtx" in map(str.lower, path.suffixes):
        raise InputError(f"{path.name}: its first line must begin with %%MatrixMarket.")
    return {"": lambda: read_table(path).values}


def _chosen(source: Source, entries: Entries) -> Any:
    wanted = (source.variable or "").strip("/")
    for name in (wanted, wanted.replace(".", "/"), f"{wanted}/matrix"):
        if name in entries and (wanted or len(entries) == 1):
            return entries[name]()
    if not wanted and len(entries) == 1:
        return next(iter(entries.values()))()
    if set(entries) <= {""}:
        raise source.error("it has no named variables. Leave `variable` out." if entries else "it holds no numeric array.")
    cause = f"it has no variable {wanted}" if wanted else "it holds several variables"
    raise source.error(f"{cause}. Set `variable` to one of: {', '.join(list(entries)[:30])}.")


@contextmanager
def reading(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _CORRUPTION as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise source.error("it holds pickled Python objects, which are never loaded. Save plain arrays.") from None
        raise source.error(f"it cannot be read: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def open_variable(source: Source) -> Iterator[Any]:
    with ExitStack() as stack:
        with reading(source):
            variable = _chosen(source, _entries(source.file, stack))
        if 0 in variable.shape:
            raise source.error("it is empty.")
        yield variable


def checked_values(source: Source, values: Any, allow_complex: bool = False, where: str = "") -> Any:
    """As doubles, if they are finite numbers."""
    if values.dtype.kind not in "biufc":
        raise source.error(f"it holds {values.dtype}, not numbers.")
    if values.dtype.kind == "c" and not allow_complex and values.imag.any():
        raise source.error("it is complex, but a real field is needed. The imaginary part is never dropped.")
    if not np.isfinite(values).all():
        raise source.error(f"it holds NaN or infinite values{where}.")
    return np.array(values, complex) if allow_complex else np.array(values.real, float)


def read_dense(source: Source, allow_complex: bool = False) -> Any:
    with open_variable(source) as variable, reading(source):
        values = variable.toarray() if sparse.issparse(variable) else variable[(slice(None),) * len(variable.shape)]
        return checked_values(source, np.asarray(values), allow_complex)
