"""Where in the user's files an array is."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from liftrom.errors import InputError
from liftrom.readers.contents import linked_files
from liftrom.readers.steps import is_pattern
from liftrom.readers.variables import FormatError

FILE_NAME = re.compile(
    r"\w\.(np[yz]|mat|mtx|csv|txt|dat|h5|hdf5|zarr|nc|vt[ku]|xdmf|pvd|msh)$", re.IGNORECASE
)
"""Tells a file from an expression."""


@dataclass(frozen=True)
class Source:
    file: Path
    variable: str | None = None
    layout: Literal["time-by-node", "node-by-time"] | None = None
    """Of snapshots, as the tool that saved them shows the array."""
    order: Literal["C", "F"] = "C"
    """How a flat axis of nodes runs over a grid. MATLAB's u(:) is F."""
    index: int | None = None
    """Which entry of an extra axis, from 0."""
    part: tuple[int, int] | None = None
    """(k, n): part k, from 0, of a state that stacks n fields."""

    def __str__(self) -> str:
        return f"{self.file.name} ({self.variable})" if self.variable else self.file.name

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")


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


@lru_cache(maxsize=100_000)
def _file_hash(path: Path, _size: int, _modified: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _contents(root: Path) -> Iterator[bytes]:
    for path in sorted(filter(Path.is_file, root.rglob("*"))) if root.is_dir() else [root]:
        status = path.stat()
        yield path.relative_to(root).as_posix().encode()
        yield _file_hash(path, status.st_size, status.st_mtime_ns)


def content_hash(source: Source) -> str:
    """Of the bytes, those of linked files too, and of how they are read, but not of where they lie."""
    options: tuple[object, ...] = (source.variable, source.layout, source.order)
    if (source.index, source.part) != (None, None):
        options += (source.index, source.part)
    digest = hashlib.sha256(repr(options).encode())
    with reading(source):
        own = [] if is_pattern(source.file) else [source.file]
        for root in own + linked_files(source.file, source.variable):
            digest.update(b"".join(_contents(root)))
    return digest.hexdigest()
