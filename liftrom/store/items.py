"""Items: the groups of a store, each finished as a whole. They need only the standard library."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from liftrom.errors import LiftromError
from liftrom.store.location import (
    METADATA,
    Location,
    damaged_root,
    is_plain_name,
    read_file,
    remove,
    subfolders,
    write_atomically,
)


class DamagedItem(LiftromError):
    """An item cannot be read as it was written. A run that meets one rebuilds it."""

    def __init__(self, item: "Item", cause: str) -> None:
        super().__init__(item, cause)
        self.item, self.cause = item, cause

    def __str__(self) -> str:
        return (
            f"{self.item.root}: {self.item} is damaged: {self.cause}. "
            "Run `liftrom verify` on the store, and then the study again, to rebuild it."
        )


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def write_group(folder: Location, attributes: dict[str, Any]) -> None:
    if isinstance(folder, Path):
        folder.mkdir(exist_ok=True)
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_atomically(folder / METADATA, json.dumps(group, allow_nan=False).encode())


class _Facts(dict[str, Any]):
    """An item's facts, for which a missing one is damage."""

    item: "Item"

    def __missing__(self, key: str) -> Any:
        raise DamagedItem(self.item, f"it does not state its {key}")


@dataclass(frozen=True)
class Item:
    """A group of a store. Its `name` is a kind and a hash of all that determines it, such as runs/1f0c...

    The group's attributes hold a label, a status (partial, finished or damaged), facts, the arrays' names,
    and a checksum of the facts and the arrays' metadata. Chunks carry their own.
    """

    root: Location
    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not all(map(is_plain_name, self.name.split("/"))):
            raise damaged_root(
                self.root, f"it names the item {self.name!r:.80}, which is not inside the store"
            )

    def __str__(self) -> str:
        label = self.attributes.get("label")
        return f"{self.name} ({label})" if label else self.name

    @property
    def folder(self) -> Location:
        return self.root / self.name

    @property
    def attributes(self) -> dict[str, Any]:
        try:
            return dict(json.loads(read_file(self.folder / METADATA))["attributes"])
        except FileNotFoundError:
            return {"status": "damaged" if self._listed_arrays() else "missing"}
        except (ValueError, KeyError, TypeError, RecursionError):
            return {"status": "damaged"}

    @property
    def status(self) -> str:
        return str(self.attributes.get("status", "damaged"))

    @property
    def finished(self) -> bool:
        return self.status == "finished"

    @property
    def of_format_1(self) -> bool:
        return self.finished and "arrays" not in self.attributes

    def _listed_arrays(self) -> list[str] | None:
        names = subfolders(self.folder)
        return names and [name for name in names if (self.folder / name / METADATA).exists()]

    @property
    def arrays(self) -> list[str]:
        names = self.attributes.get("arrays")
        if isinstance(names, list):
            if not all(map(is_plain_name, names)):
                raise DamagedItem(self, "it names an array that is not inside it")
            return names
        if (names := self._listed_arrays()) is None:
            raise LiftromError(
                f"{self.root}: the server lists no folders, and {self.name} is from an earlier liftrom, "
                "which did not name its arrays. Serve the store as a zip file, or copy it here."
            )
        return names

    @property
    def facts(self) -> dict[str, Any]:
        attributes = self.attributes
        if attributes.get("status") != "finished":
            raise LiftromError(f"{self.root}: {self} is {self.status}. Run the study to finish it.")
        if attributes.get("checksum") != self._checksum(attributes.get("facts"), self.arrays):
            raise DamagedItem(self, "its metadata do not match their checksum")
        if not isinstance(attributes.get("facts"), dict):
            raise DamagedItem(self, "it states no facts")
        facts = _Facts(attributes["facts"])
        facts.item = self
        return facts

    def _checksum(self, facts: Any, arrays: list[str]) -> str:
        try:
            return digest(facts, [(name, read_file(self.folder / name / METADATA).hex()) for name in arrays])
        except FileNotFoundError:
            raise DamagedItem(self, "the metadata of an array are missing") from None

    def _write(self, attributes: dict[str, Any]) -> None:
        if isinstance(root := self.root, Path):
            for part in (Path(self.name), *Path(self.name).parents[:-1]):
                if (root / part).is_symlink():
                    raise PermissionError(f"{root / part} is a link, and liftrom writes through none.")
        write_group(self.folder, attributes)

    def begin(self, label: str) -> None:
        """Start afresh, dropping what an interrupted or damaged attempt left."""
        kind = self.root / self.name.partition("/")[0]
        if not (kind / METADATA).exists():
            write_group(kind, {})
        self._write({"label": label, "status": "partial"})
        for name in subfolders(self.folder) or ():
            remove(self.folder / name)

    def update(self, **attributes: Any) -> None:
        self._write(self.attributes | attributes)

    def finish(self, **facts: Any) -> None:
        label, arrays = self.attributes.get("label"), self._listed_arrays() or []
        content = {"facts": facts, "arrays": arrays, "checksum": self._checksum(facts, arrays)}
        self._write({"label": label, "status": "finished"} | content)
