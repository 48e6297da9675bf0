"""The arrays of an item: checksummed on the way in, and never read as zeros where a chunk is missing."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, StorePath, WrapperStore

from liftrom.store.items import METADATA, DamagedItem, Item

CHUNK_ENTRIES = 2**19
"""4 MB: parallel file systems dislike small files."""
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())
_CONFIG: Any = {"write_empty_chunks": True}


class _Strict(WrapperStore[LocalStore]):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (value := await self._store.get(key, prototype, byte_range)) is None:
            raise FileNotFoundError(f"chunk {key} is missing")
        return value


class StoredArray:
    """Reads and writes by slices. It pickles as its place, so it is cheap to hand to a task."""

    def __init__(self, item: Item, name: str) -> None:
        self.item, self.name = item, name

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.item, self.name)

    def _open(self, store: Any) -> zarr.Array:
        try:
            metadata = json.loads((self.item.folder / self.name / METADATA).read_bytes())
            return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, self.name), config=_CONFIG))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise DamagedItem(self.item, f"the metadata of {self.name} cannot be read") from None

    @cached_property
    def _reader(self) -> zarr.Array:
        return self._open(_Strict(LocalStore(self.item.folder, read_only=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._reader.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._reader.chunks

    def __getitem__(self, key: Any) -> Any:
        try:
            return self._reader[key]
        except FileNotFoundError as error:
            raise DamagedItem(self.item, str(error)) from None
        except (ValueError, RuntimeError):
            raise DamagedItem(self.item, f"a chunk of {self.name} fails its checksum") from None

    def __setitem__(self, key: Any, value: Any) -> None:
        self._open(LocalStore(self.item.folder))[key] = value

    def check(self) -> None:
        for index in np.ndindex(*self._reader.cdata_shape):
            self[tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, self.chunks, strict=True))]


def create_array(
    item: Item, name: str, sizes: Mapping[str, int], chunks: Sequence[int], dtype: Any = float
) -> StoredArray:
    """`sizes` names the dimensions."""
    zarr.create_array(
        LocalStore(item.folder),
        name=name,
        shape=tuple(sizes.values()),
        chunks=tuple(max(1, min(chunk, size)) for chunk, size in zip(chunks, sizes.values(), strict=True)),
        dtype=dtype,
        compressors=_CODECS,
        dimension_names=list(sizes),
        overwrite=True,
    )
    return StoredArray(item, name)


def write_array(item: Item, name: str, dimensions: Sequence[str], values: Any) -> None:
    values = np.asarray(values)
    chunks = [CHUNK_ENTRIES // max(1, math.prod(values.shape[axis + 1 :])) for axis in range(values.ndim)]
    sizes = dict(zip(dimensions, values.shape, strict=True))
    create_array(item, name, sizes, chunks, values.dtype)[...] = values


def consolidate(item: Item) -> None:
    """For a group that will get no more arrays. xarray warns of one without this."""
    with warnings.catch_warnings(action="ignore"):  # That it is not yet in zarr's specification.
        zarr.consolidate_metadata(LocalStore(item.folder))


def read_arrays(item: Item) -> dict[str, Any]:
    _ = item.facts  # Only a finished item with sound metadata is read.
    return {name: np.asarray(StoredArray(item, name)[...]) for name in item.arrays}
