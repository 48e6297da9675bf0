"""The root of a store: its format, and which items make up the study that was last run in it."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from liftrom.errors import InputError, LiftromError
from liftrom.store.items import METADATA, Item, digest, write_group

FORMAT = 1
LOCK, SCRATCH, REPORT = "run.lock", "scratch", "report.html"


@dataclass(frozen=True)
class RunEntry:
    item: str
    point: dict[str, float]
    regime: str
    timeline: dict[str, Any]
    train_count: int
    """How many of its snapshots train; zero for a test run."""


@dataclass(frozen=True)
class MethodEntry:
    system: dict[str, Any]
    bases: dict[str, str]
    operators: str


@dataclass(frozen=True)
class RomEntry:
    method: str
    integrator: str
    rank: int
    deim_points: int | None
    samples: str | None
    offline: list[str]
    """The items whose cost the method adds to that of the cotangent-lift basis."""
    results: dict[str, list[int]]
    """Each item, and the numbers of the runs that it covers."""

    def __str__(self) -> str:
        points = f", m={self.deim_points}" if self.deim_points else ""
        return f"{self.method} with {self.integrator}, r={self.rank}{points}"


@dataclass(frozen=True)
class Catalog:
    root: Path
    name: str
    study: dict[str, Any]
    versions: dict[str, str]
    equation: str
    parameters: list[str]
    space: dict[str, Any]
    """{"axes": ...} or {"item": ...}"""
    start: dict[str, dict[str, str]] | None
    """Each field as {"expression": ...} or {"item": ...}; None if only imported runs have one."""
    lifting: str | None
    runs: list[RunEntry]
    methods: dict[str, MethodEntry]
    roms: list[RomEntry]
    items: dict[str, str]
    """The label of every item of the study, finished or not."""

    def item(self, name: str) -> Item:
        return Item(self.root, name)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "root"}


def _damaged(root: Path) -> LiftromError:
    return LiftromError(f"{root}: {METADATA} is damaged. Run the study again to rewrite it.")


def _root_attributes(root: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((root / METADATA).read_bytes())["attributes"]
        version = attributes["liftrom_format"]
    except (OSError, ValueError, KeyError, TypeError):
        if (root / LOCK).exists() and (root / METADATA).exists():
            raise _damaged(root) from None
        cause = "holds something other than a liftrom store" if root.exists() else "does not exist"
        raise InputError(f"store: {root} {cause}. Check the path.") from None
    if version != FORMAT:
        raise InputError(
            f"store: {root} has format {version}, newer than this liftrom reads. Upgrade liftrom."
        )
    return dict(attributes)


def read_catalog(path: str | os.PathLike[str]) -> Catalog:
    root = Path(path).expanduser().absolute()
    attributes = _root_attributes(root)
    data = attributes.get("catalog")
    if data is None or attributes.get("checksum") != digest(data):
        raise _damaged(root)
    entries = {
        "runs": [RunEntry(**run) for run in data["runs"]],
        "methods": {name: MethodEntry(**method) for name, method in data["methods"].items()},
        "roms": [RomEntry(**rom) for rom in data["roms"]],
    }
    return Catalog(root=root, **data | entries)


def write_catalog(catalog: Catalog) -> bool:
    """Whether it differs from the one that was there."""
    data = catalog.to_json()
    try:
        if digest(read_catalog(catalog.root).to_json()) == digest(data):
            return False
    except LiftromError:
        pass
    write_group(catalog.root, {"liftrom_format": FORMAT, "catalog": data, "checksum": digest(data)})
    return True


def check_usable(root: Path) -> None:
    """Refuse a path that a run may not write to: all but a store, an empty folder or a new name."""
    if not root.exists() or (root.is_dir() and {path.name for path in root.iterdir()} <= {LOCK}):
        return
    try:
        _root_attributes(root)
    except InputError:
        if (root / METADATA).exists() or not (root / LOCK).exists():
            raise
    except LiftromError:
        pass  # A damaged root is ours to rewrite.


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """One run at a time. The system frees the lock when its holder dies."""
    import filelock

    try:
        root.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(root / LOCK)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"store: {root} is in use by another run. Wait for it, or give another --store."
        ) from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"store: {root} cannot be written: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
        (root / LOCK).touch()
