"""Items: the groups of a store, each finished as a whole. Standard library only, for a fast start."""

import hashlib
import json
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from liftrom.errors import LiftromError

METADATA = "zarr.json"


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


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_group(folder: Path, attributes: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_atomically(folder / METADATA, json.dumps(group, allow_nan=False).encode())


@dataclass(frozen=True)
class Item:
    """`name` is a kind and a hash of all that determines the content, such as runs/1f0c...

    The group's attributes hold a label, a status (partial, finished or damaged), facts, and a checksum
    of the facts and the arrays' metadata. Chunks carry their own.
    """

    root: Path
    name: str

    def __str__(self) -> str:
        label = self.attributes.get("label")
        return f"{self.name} ({label})" if label else self.name

    @property
    def folder(self) -> Path:
        return self.root / self.name

    @property
    def attributes(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / METADATA).read_bytes())["attributes"])
        except FileNotFoundError:
            return {"status": "damaged" if self.arrays else "missing"}
        except (ValueError, KeyError, TypeError):
            return {"status": "damaged"}

    @property
    def status(self) -> str:
        return str(self.attributes.get("status", "damaged"))

    @property
    def finished(self) -> bool:
        return self.status == "finished"

    @property
    def arrays(self) -> list[str]:
        return sorted(path.parent.name for path in self.folder.glob(f"*/{METADATA}"))

    @property
    def facts(self) -> dict[str, Any]:
        attributes = self.attributes
        if attributes.get("status") != "finished":
            raise LiftromError(f"{self.root}: {self} is {self.status}. Run the study to finish it.")
        if attributes.get("checksum") != self._checksum(attributes.get("facts")):
            raise DamagedItem(self, "its metadata do not match their checksum")
        return dict(attributes["facts"])

    def _checksum(self, facts: Any) -> str:
        return digest(
            facts, [(name, (self.folder / name / METADATA).read_bytes().hex()) for name in self.arrays]
        )

    def begin(self, label: str) -> None:
        """Start afresh, dropping what an interrupted or damaged attempt left."""
        if not (self.folder.parent / METADATA).exists():
            write_group(self.folder.parent, {})
        write_group(self.folder, {"label": label, "status": "partial"})
        for path in self.folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path)

    def update(self, **attributes: Any) -> None:
        write_group(self.folder, self.attributes | attributes)

    def finish(self, **facts: Any) -> None:
        label = self.attributes.get("label")
        attributes = {"label": label, "status": "finished", "facts": facts, "checksum": self._checksum(facts)}
        write_group(self.folder, attributes)
