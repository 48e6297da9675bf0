"""Where a store is: a local folder, memory, or, only to be read, a zip file or an fsspec URL.

A local folder is a plain Path, and needs the standard library only, for a fast start.
"""

import errno
import json
import os
import re
import shutil
import stat
import uuid
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from liftrom.errors import InputError, LiftromError

FORMAT = 3
METADATA, LOCK = "zarr.json", "run.lock"
_URL = re.compile(r"((?:\w+::)*[A-Za-z][\w+]+:/)(/?)")


@dataclass(frozen=True)
class Place:
    """A path on an fsspec file system. Its `str` is what `locate` takes."""

    text: str
    path: str
    system: Any = field(compare=False, repr=False)
    writable: bool = False
    query: str = ""
    """The end of a web address from its ?, such as a token. It follows the path of every file."""

    def __str__(self) -> str:
        return self.text + self.query

    def __truediv__(self, name: str) -> "Place":
        return replace(self, text=f"{self.text}/{name}", path=f"{self.path}/{name}" if self.path else name)

    def exists(self) -> bool:
        return bool(self.system.exists(self.path + self.query))

    def read_bytes(self) -> bytes:
        """The file's content. A failure of the network must not pass for a missing or damaged file."""
        try:
            return bytes(self.system.cat_file(self.path + self.query))
        except (FileNotFoundError, KeyError):  # The second is a zip file's.
            raise FileNotFoundError(self.text) from None
        except (zipfile.BadZipFile, zlib.error):
            return b""  # Which fails every check.
        except Exception as error:  # Each file system has errors of its own.
            raise LiftromError(f"{self} cannot be read: {str(error) or type(error).__name__}") from None


Location = Path | Place


def read_file(file: Location) -> bytes:
    """A file's content. A folder, a pipe or a device gives none, and so fails every check without a wait."""
    if isinstance(file, Place):
        return file.read_bytes()
    try:
        return file.read_bytes() if stat.S_ISREG(file.stat().st_mode) else b""
    except OSError as error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
            raise FileNotFoundError(str(file)) from None
        raise


def is_plain_name(name: object) -> bool:
    """Whether this names one entry of a folder, and so cannot lead out of it."""
    return (
        isinstance(name, str) and name not in ("", ".", "..") and "\0" not in name and Path(name).name == name
    )


def _url(given: str | os.PathLike[str]) -> str | None:
    """The URL that is meant, even if a Path has dropped one of its slashes, or None for a local path."""
    text = os.fspath(given)
    if not (match := _URL.match(text)) or (not match[2] and os.path.lexists(text)):
        return None
    url = f"{match[1]}/{text[match.end() :]}"
    return url if "?" in url else url.rstrip("/")


def _in_zip(text: str, file: str) -> Place:
    from fsspec.implementations.zip import ZipFileSystem

    system = ZipFileSystem(file)
    groups = [name.split("/")[:-1] for name in system.zip.namelist() if name.split("/")[-1] == METADATA]
    depth = min(map(len, groups), default=0)
    tops = sorted({"/".join(parts) for parts in groups if len(parts) == depth})
    if len(tops) > 1:
        raise InputError(f"store: {text} holds {tops[0]} and {tops[1]}. Zip one whole store by itself.")
    return Place(text, tops[0] if tops else "", system)


def locate(store: str | os.PathLike[str] | Place) -> Location:
    """The root of a store that is to be read."""
    if isinstance(store, Place):
        return store
    try:
        if not (url := _url(store)):
            root = Path(store).expanduser().absolute()
            zipped = root.is_file() and (root.suffix.lower() == ".zip" or zipfile.is_zipfile(root))
            return _in_zip(str(root), str(root)) if zipped else root
        import fsspec

        system, path = fsspec.url_to_fs(url)
        if "local" in system.protocol:
            return locate(path)
        if path.partition("?")[0].lower().endswith(".zip"):
            return _in_zip(url, url)
        if not (found := re.search(r"\bhttps?://[^?#]*(\?[^#]*)?", url)):
            return Place(url, path.rstrip("/"), system)
        text, path = (re.split("[?#]", whole)[0].rstrip("/") for whole in (url, path))
        return Place(text, path, system, query=found[1] or "")
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"store: {store} does not exist, or cannot be reached. Check the path.") from None
    except Exception as error:  # Such as an unknown protocol, or one whose package is not installed.
        cause = str(error).rstrip(".")
        raise InputError(f"store: {store} cannot be opened: {cause}. Or give a local folder.") from None


def local_path(given: str | os.PathLike[str], key: str) -> Path:
    """The path that is to be written, or an InputError for a URL."""
    if url := _url(given):
        raise InputError(
            f"{key}: {url} is a URL, which liftrom only reads: writing needs a file system's locks and "
            "atomic renames. Give a local path, and copy the result there afterwards."
        )
    return Path(given)


def usable_root(store: str | os.PathLike[str]) -> Path:
    """The folder that a run may write to: a store, an empty folder or a new name. All else is refused."""
    root = local_path(store, "store").expanduser().absolute()
    if not root.is_dir() and (root.suffix.lower() == ".zip" or (root.is_file() and zipfile.is_zipfile(root))):
        raise InputError(
            f"store: {root} names a zip file, which liftrom only reads: workers cannot write to one side by "
            "side. Give a folder, or unpack it."
        )
    if root.exists() and not (root.is_dir() and {path.name for path in root.iterdir()} <= {LOCK}):
        try:
            root_attributes(root)
        except InputError:
            if (root / METADATA).exists() or not (root / LOCK).exists():
                raise
        except LiftromError:
            pass  # A damaged root is ours to rewrite.
    return root


@contextmanager
def in_memory() -> Iterator[Place]:
    """The root of an empty store, which only this process sees. It is freed afterwards."""
    from fsspec.implementations.memory import MemoryFileSystem

    name = f"liftrom-{uuid.uuid4().hex}"
    root = Place(f"memory://{name}", f"/{name}", MemoryFileSystem(), writable=True)
    try:
        yield root
    finally:
        remove(root)


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Let one run at a time write. The system frees the lock when its holder dies."""
    import filelock

    try:
        root.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            if (root / LOCK).lstat().st_nlink > 1:  # Locking empties the file, under its other names too.
                (root / LOCK).unlink()
        lock = filelock.FileLock(root / LOCK)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"store: {root} is in use by another run. Wait for it, or give another --store."
        ) from None
    except (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError) as error:
        raise InputError(f"store: {root} cannot be written: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
        (root / LOCK).touch()


def damaged_root(root: Location, cause: str = "") -> LiftromError:
    return LiftromError(
        f"{root}: {METADATA} is damaged{': ' * bool(cause)}{cause}. Run the study again to rewrite it."
    )


def root_attributes(root: Location) -> dict[str, Any]:
    """The attributes of a store in a format that this liftrom reads."""
    try:
        attributes = json.loads(read_file(root / METADATA))["attributes"]
        version = attributes["liftrom_format"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        if (root / LOCK).exists() and (root / METADATA).exists():
            raise damaged_root(root) from None
        found = root.exists() or Path(str(root)).is_file()
        cause = "holds something other than a liftrom store" if found else "does not exist"
        raise InputError(f"store: {root} {cause}. Check the path.") from None
    if type(version) is not int or version < 1:
        raise damaged_root(root)
    if version > FORMAT:
        raise InputError(
            f"store: {root} has format {version}, newer than this liftrom reads. Upgrade liftrom."
        )
    return dict(attributes)


@lru_cache(maxsize=2)
def _zip_folders(archive: zipfile.ZipFile) -> dict[str, dict[str, int | None]]:
    """The entries of each folder, listed once: fsspec would go through the whole archive for each."""
    folders: dict[str, dict[str, int | None]] = defaultdict(dict)
    for entry in archive.infolist():
        parts = entry.filename.rstrip("/").split("/")
        for depth, name in enumerate(parts):
            is_file = depth == len(parts) - 1 and not entry.is_dir()
            folders["/".join(parts[:depth])][name] = entry.file_size if is_file else None
    return folders


def _on_web(folder: Location) -> bool:
    return isinstance(folder, Place) and folder.path.startswith(("http://", "https://"))


def _entries(folder: Location) -> dict[str, int | None]:
    """The size of each file, and None for each folder."""
    entries: dict[str, int | None] = {}
    with suppress(FileNotFoundError, NotADirectoryError):
        if isinstance(folder, Path):
            for entry in list(os.scandir(folder)) if os.path.isdir(folder) else ():  # noqa: PTH112
                with suppress(FileNotFoundError):  # A run may be renaming it.
                    folder_itself = entry.is_dir(follow_symlinks=False)  # Links may lead in circles.
                    entries[entry.name] = None if folder_itself else entry.stat(follow_symlinks=False).st_size
        elif folder.system.protocol == "zip":
            return _zip_folders(folder.system.zip).get(folder.path, {})
        else:
            folder.system.invalidate_cache(folder.path)
            for found in folder.system.ls(folder.path + "/" * _on_web(folder) + folder.query, detail=True):
                name = found["name"].rstrip("/").rpartition("/")[2]
                entries[name] = None if found["type"] == "directory" else found["size"] or 0
    return entries


def subfolders(group: Location) -> list[str] | None:
    """The names of a group's folders, or None over HTTP if the server gives no page of links."""
    try:
        entries = _entries(group)
    except Exception as error:
        if isinstance(group, Path):
            raise
        if not _on_web(group):
            raise LiftromError(f"{group} cannot be listed: {error}") from None
        return None
    if _on_web(group) and METADATA not in entries:
        return None
    return sorted(name for name, size in entries.items() if size is None)


def stored_bytes(folder: Location) -> int | None:
    if _on_web(folder):
        return None
    entries = _entries(folder).items()
    return sum(stored_bytes(folder / name) or 0 if size is None else size for name, size in entries)


def write_atomically(path: Location, content: bytes) -> None:
    if isinstance(path, Place):
        if not path.writable:
            raise PermissionError(f"{path} is in a zip file or at a URL, which liftrom only reads.")
        path.system.pipe_file(path.path, content)
        return
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_new(path: Location, content: bytes) -> None:
    """Write a file and its folders. Nothing may read it until its item's attributes say that it is there."""
    if isinstance(path, Place):
        write_atomically(path, content)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # It may be a hard link, as in a copy by cp -al.
        path.write_bytes(content)


def remove(folder: Location) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(folder)
    elif folder.writable and folder.exists():
        folder.system.rm(folder.path, recursive=True)
