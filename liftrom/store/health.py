"""What a store holds, and whether it is sound."""

from contextlib import suppress
from typing import Any

from liftrom.store.catalog import Catalog
from liftrom.store.items import DamagedItem, Item

KINDS = ("inputs", "runs", "bases", "operators", "projections", "samples", "results")


def stored_items(catalog: Catalog) -> list[Item]:
    """Those of earlier studies too."""
    folders = [path for kind in KINDS for path in sorted(catalog.root.glob(f"{kind}/*")) if path.is_dir()]
    return [catalog.item(f"{path.parent.name}/{path.name}") for path in folders]


def _size(item: Item) -> int:
    size = 0
    for path in item.folder.rglob("*"):
        with suppress(FileNotFoundError):  # A run may be renaming it.
            size += path.stat().st_size if path.is_file() else 0
    return size


def summary(catalog: Catalog) -> list[dict[str, Any]]:
    """For each kind of item: how many the study has, how many are finished, and the bytes of all stored."""
    stored, lines = stored_items(catalog), []
    for kind in KINDS:
        wanted = [catalog.item(name) for name in catalog.items if name.startswith(kind)]
        found = [item for item in stored if item.name.startswith(kind)]
        if wanted or found:
            lines.append(
                {
                    "kind": kind,
                    "finished": sum(item.finished for item in wanted),
                    "planned": len(wanted),
                    "from_earlier_studies": sum(item.name not in catalog.items for item in found),
                    "bytes": sum(map(_size, found)),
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
            if item.status not in ("finished", "partial", "missing"):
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
