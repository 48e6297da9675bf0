"""Where in the user's files an array is."""

import hashlib
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from liftrom.errors import InputError

FILE_NAME = re.compile(r"\w\.(np[yz]|mat|mtx|csv|txt|dat|h5|hdf5|zarr)$", re.IGNORECASE)
"""Tells a file from an expression."""


@dataclass(frozen=True)
class Source:
    file: Path
    variable: str | None = None
    layout: Literal["time-by-node", "node-by-time"] | None = None
    """Of snapshots, as the tool that saved them shows the array."""
    order: Literal["C", "F"] = "C"
    """How a flat axis of nodes runs over a grid. MATLAB's u(:) is F."""

    def __str__(self) -> str:
        return f"{self.file.name} ({self.variable})" if self.variable else self.file.name

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")


@lru_cache(maxsize=100_000)
def _file_hash(path: Path, _size: int, _modified: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def content_hash(source: Source) -> str:
    """Of the bytes and of how they are read, but not of where they lie."""
    digest = hashlib.sha256(repr((source.variable, source.layout, source.order)).encode())
    try:
        folder = source.file.is_dir()
        for path in sorted(filter(Path.is_file, source.file.rglob("*"))) if folder else [source.file]:
            status = path.stat()
            digest.update(path.relative_to(source.file).as_posix().encode())
            digest.update(_file_hash(path, status.st_size, status.st_mtime_ns))
    except OSError as error:
        raise InputError(f"{source.file} cannot be read: {error.strerror}.") from None
    return digest.hexdigest()
