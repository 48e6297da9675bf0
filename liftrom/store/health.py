"""What a store holds, and whether it is sound."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from liftrom.errors import InputError
from liftrom.store.catalog import SCRATCH, Catalog
from liftrom.store.items import DamagedItem, Item
from liftrom.store.location import LOCK, METADATA, stored_bytes, subfolders

KINDS = (
    "inputs",
    "runs",
    "outputs",
    "bases",
    "operators",
    "projections",
    "samples",
    "windows",
    "results",
    "appraisals",
    "surveys",
    "rounds",
    "checks",
)


def refuse_links(root: Path) -> None:
    """Refuse to run in a store with a link or a special file, through which a run could write elsewhere."""
    own, folders = {*KINDS, SCRATCH, LOCK, METADATA}, [str(root)] if root.is_dir() else []
    while folders:
        with suppress(FileNotFoundError), os.scandir(folder := folders.pop()) as entries:
            for entry in (entry for entry in entries if folder != str(root) or entry.name in own):
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                elif not entry.is_file(follow_symlinks=False):
                    kind = "a symbolic link" if entry.is_symlink() else "neither a file nor a folder"
                    raise InputError(
                        f"store: {entry.path} is {kind}, and a run writes only inside its store. "
                        "Remove it, or put a copy of what it stands for in its place."
                    )


def stored_items(catalog: Catalog) -> list[Item]:
    """The items that are there, with those of earlier studies where folders can be listed."""
    listed = [f"{kind}/{key}" for kind in KINDS for key in subfolders(catalog.root / kind) or ()]
    items = map(catalog.item, dict.fromkeys([*listed, *catalog.items]))
    return [item for item in items if item.status != "missing"]


def summary(catalog: Catalog) -> list[dict[str, Any]]:
    """For each kind of item: how many the study has, how many are finished, and the bytes of all stored.

    What a web server does not tell is None.
    """
    stored, lines, listed = stored_items(catalog), [], subfolders(catalog.root) is not None
    for kind in KINDS:
        wanted = [catalog.item(name) for name in catalog.items if name.startswith(kind)]
        found = [item for item in stored if item.name.startswith(kind)]
        earlier = sum(item.name not in catalog.items for item in found)
        sizes = [stored_bytes(item.folder) for item in found]
        if wanted or found:
            lines.append(
                {
                    "kind": kind,
                    "finished": sum(item.finished for item in wanted),
                    "planned": len(wanted),
                    "from_earlier_studies": earlier if listed else None,
                    "bytes": None if None in sizes else sum(filter(None, sizes)),
                }
            )
    return lines


def unfinished(catalog: Catalog) -> list[str]:
    return [label for name, label in catalog.items.items() if not catalog.item(name).finished]


def verify(catalog: Catalog) -> list[DamagedItem]:
    """Read every chunk, and mark the damaged items so that the next run rebuilds them."""
    from liftrom.store.chunks import StoredArray

    damaged = []
    for item in stored_items(catalog):
        try:
            if item.status not in ("finished", "partial"):
                raise DamagedItem(item, item.attributes.get("cause", "its metadata cannot be read"))
            if item.finished:
                _ = item.facts
                for name in item.arrays:
                    StoredArray(item, name).check()
        except DamagedItem as error:
            damaged.append(error)
            with suppress(OSError):  # A store that is read-only can still be checked.
                item.update(status="damaged", cause=error.cause)
    return damaged
