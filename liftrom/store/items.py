"""Items: the groups of a store, each finished as a whole. Standard library only, for a fast start."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from liftrom.errors import LiftromError
from liftrom.store.location import METADATA, Location, remove, subfolders, write_atomically


class DamagedItem(LiftromError):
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


@dataclass(frozen=True)
class Item:
    """`name` is a kind and a hash of all that determines the content, such as runs/1f0c...

    The group's attributes hold a label, a status (partial, finished or damaged), facts, the arrays' names,
    and a checksum of the facts and the arrays' metadata. Chunks carry their own.
    """

    root: Location
    name: str

    def __str__(self) -> str:
        label = self.attributes.get("label")
        return f"{self.name} ({label})" if label else self.name

    @property
    def folder(self) -> Location:
        return self.root / self.name

    @property
    def attributes(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / METADATA).read_bytes())["attributes"])
        except FileNotFoundError:
            return {"status": "damaged" if self._listed_arrays() else "missing"}
        except (ValueError, KeyError, TypeError):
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
            return list(map(str, names))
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
        return dict(attributes["facts"])

    def _checksum(self, facts: Any, arrays: list[str]) -> str:
        try:
            return digest(
                facts, [(name, (self.folder / name / METADATA).read_bytes().hex()) for name in arrays]
            )
        except FileNotFoundError:
            raise DamagedItem(self, "the metadata of an array are missing") from None

    def begin(self, label: str) -> None:
        """Start afresh, dropping what an interrupted or damaged attempt left."""
        kind = self.root / self.name.partition("/")[0]
        if not (kind / METADATA).exists():
            write_group(kind, {})
        write_group(self.folder, {"label": label, "status": "partial"})
        for name in subfolders(self.folder) or ():
            remove(self.folder / name)

    def update(self, **attributes: Any) -> None:
        write_group(self.folder, self.attributes | attributes)

    def finish(self, **facts: Any) -> None:
        label, arrays = self.attributes.get("label"), self._listed_arrays() or []
        content = {"facts": facts, "arrays": arrays, "checksum": self._checksum(facts, arrays)}
        write_group(self.folder, {"label": label, "status": "finished"} | content)
