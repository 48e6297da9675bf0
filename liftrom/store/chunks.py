"""The arrays of an item: checksummed on the way in, and never read as zeros where a chunk is missing.

zarr is imported only where it writes, since reading and small studies would wait for it in vain.
"""

import itertools
import json
import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import blosc

from liftrom.store.items import DamagedItem, Item
from liftrom.store.location import METADATA, Location, is_plain_name, read_file, remove, write_new

CHUNK_ENTRIES = 2**19
"""A chunk holds about 4 MB, since parallel file systems dislike small files."""
_COMPRESSION: Any = {"cname": "lz4", "clevel": 1}
_BLOSC = blosc.Blosc(**_COMPRESSION, shuffle=blosc.SHUFFLE)
_CONFIG: Any = {"write_empty_chunks": True}


_MANY_CHUNKS = 10**5
_SOUND = 0x48674BC7
"""The CRC-32C of any bytes that end in their own."""


def _writer(folder: Location) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if isinstance(folder, Path):
        return LocalStore(folder)
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

    return FsspecStore(AsyncFileSystemWrapper(folder.system, asynchronous=True), path=folder.path)


def _pieces(key: Any, size: int, chunk: int) -> tuple[int, list[tuple[int, Any, Any]]]:
    """How many entries a key picks along one axis, and each chunk's number, its part, and where that goes."""
    if isinstance(key, slice) and key.step in (None, 1):
        picked, pieces = range(size)[key], list[tuple[int, Any, Any]]()
        for number in range(picked.start // chunk, -(-picked.stop // chunk)) if picked else ():
            low, high = max(picked.start, number * chunk), min(picked.stop, (number + 1) * chunk)
            part = slice(low - number * chunk, high - number * chunk)
            pieces.append((number, part, slice(low - picked.start, high - picked.start)))
        return len(picked), pieces
    numbers, places = np.divmod(np.arange(size)[key], chunk)
    return len(numbers), [(n, places[numbers == n], numbers == n) for n in np.unique(numbers)]


def _chunk_name(index: Sequence[int]) -> str:
    return "/".join(map(str, ("c", *index)))


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any
    dimensions: Any


class StoredArray:
    """An array that is read and written by slices. It pickles as its place, so it is cheap to hand to a task.

    zarr writes the chunks, unless one holds the whole array. They are read here, since zarr takes twice
    as long and fills in a missing one.
    """

    def __init__(self, item: Item, name: str) -> None:
        if not is_plain_name(name):
            raise DamagedItem(item, f"{name!r:.80} cannot name one of its arrays")
        self.item, self.name, self._folder = item, name, item.folder / name

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.item, self.name)

    @cached_property
    def _layout(self) -> _Layout:
        try:
            metadata = json.loads(read_file(self._folder / METADATA))
            chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
            shape, chunks = (tuple(map(operator.index, sizes)) for sizes in (metadata["shape"], chunks))
            layout = _Layout(shape, chunks, np.dtype(metadata["data_type"]), metadata.get("dimension_names"))
            if self._is_possible(layout):
                return layout
        except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
            pass
        raise DamagedItem(self.item, f"the metadata of {self.name} cannot be read")

    def _is_possible(self, layout: _Layout) -> bool:
        """Whether the array holds plain numbers, and does not claim a vast size that it lacks."""
        shape, chunks, dtype, _ = layout
        if len(shape) != len(chunks) or not min(chunks, default=1) > 0 <= min(shape, default=0):
            return False
        counts = [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]
        if max(math.prod(counts), *counts, 0) > _MANY_CHUNKS and self.item.finished:
            read_file(self._folder / _chunk_name([count - 1 for count in counts]))
        return dtype.kind in "biufc" and math.prod(chunks) * dtype.itemsize < 2**31  # The limit is Blosc's.

    @cached_property
    def _array(self) -> Any:
        """The array for zarr to write, with liftrom's own codecs whatever the stored metadata name."""
        import zarr
        from zarr.storage import StorePath

        metadata, place = _metadata(self._layout), StorePath(_writer(self._folder))
        try:
            return zarr.Array(zarr.AsyncArray(metadata, place, config=_CONFIG))
        except (ValueError, KeyError, TypeError):
            raise DamagedItem(self.item, f"the metadata of {self.name} cannot be read") from None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._layout.shape

    def _chunk(self, index: Sequence[int]) -> Any:
        name, chunk = _chunk_name(index), np.empty(self._layout.chunks, self._layout.dtype)
        try:
            content = read_file(self._folder / name)
        except FileNotFoundError:
            raise DamagedItem(self.item, f"chunk {self.name}/{name} is missing") from None
        # Blosc's header gives the size of what it holds, and its own.
        sizes = [int.from_bytes(content[at : at + 4], "little") for at in (4, 12)]
        if google_crc32c.value(content) == _SOUND and sizes == [chunk.nbytes, len(content) - 4]:
            with suppress(RuntimeError):
                blosc.decompress(content, chunk.reshape(-1))
                return chunk
        raise DamagedItem(self.item, f"a chunk of {self.name} fails its checksum")

    def __getitem__(self, key: Any) -> Any:
        """The key has an index or a slice for each axis. For one of them, a list of indices will do."""
        keys = [*key] if isinstance(key, tuple) else [key]
        rest = next((axis for axis, part in enumerate(keys) if part is ...), len(keys))
        keys[rest : rest + 1] = [slice(None)] * (len(self.shape) - sum(part is not ... for part in keys))
        single = tuple(axis for axis, part in enumerate(keys) if isinstance(part, int | np.integer))
        for axis in single:
            index = range(self.shape[axis])[keys[axis]]
            keys[axis] = slice(index, index + 1)
        axes = list(map(_pieces, keys, self.shape, self._layout.chunks))
        out = np.empty([count for count, _ in axes], self._layout.dtype)
        for piece in itertools.product(*(pieces for _, pieces in axes)):
            numbers, part, place = (tuple(axis[n] for axis in piece) for n in range(3))
            values = self._chunk(numbers)[part]
            if values.shape == out.shape == self._layout.chunks:  # One whole chunk needs no copy.
                return values.squeeze(single)
            out[place] = values
        return out.squeeze(single)

    def __setitem__(self, key: Any, value: Any) -> None:
        layout, keys = self._layout, key if isinstance(key, tuple) else (key,)
        in_order = all(part is ... or (isinstance(part, slice) and part.step is None) for part in keys)
        whole = in_order and np.broadcast_to(0, layout.shape)[key].shape == layout.shape
        if whole and np.shape(value) == layout.shape == layout.chunks:
            content = _BLOSC.encode(np.ascontiguousarray(value, layout.dtype))
            checksum = google_crc32c.value(content).to_bytes(4, "little")
            write_new(self._folder / _chunk_name([0] * len(layout.shape)), content + checksum)
        else:
            self._array[key] = value

    def check(self) -> None:
        for index in np.ndindex(
            *(-(-size // chunk) for size, chunk in zip(self.shape, self._layout.chunks, strict=True))
        ):
            self._chunk(index)


def _metadata(layout: _Layout) -> Any:
    """An array's metadata, as zarr would write them. Asking it would take longer than a small array does."""
    dtype = layout.dtype
    order = {"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {}
    packing = {"typesize": dtype.itemsize, **_COMPRESSION, "shuffle": "shuffle", "blocksize": 0}
    return {
        "shape": list(layout.shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(layout.chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": [0.0, 0.0] if dtype.kind == "c" else dtype.type(0).item(),
        "codecs": [
            {"name": "bytes", **order},
            {"name": "blosc", "configuration": packing},
            {"name": "crc32c"},
        ],
        "attributes": {},
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
        "dimension_names": layout.dimensions,
    }


def create_array(
    item: Item, name: str, sizes: Mapping[str, int], chunks: Sequence[int], dtype: Any = float
) -> StoredArray:
    """An empty array in place of any of this name. `sizes` names its dimensions."""
    shape, folder = tuple(map(int, sizes.values())), item.folder / name
    chunks = tuple(max(1, min(int(chunk), size)) for chunk, size in zip(chunks, shape, strict=True))
    if folder.exists():
        remove(folder)
    metadata = _metadata(_Layout(shape, chunks, np.dtype(dtype), list(sizes)))
    write_new(folder / METADATA, json.dumps(metadata).encode())
    return StoredArray(item, name)


def write_array(item: Item, name: str, dimensions: Sequence[str], values: Any) -> None:
    values = np.asarray(values)
    chunks = [CHUNK_ENTRIES // max(1, math.prod(values.shape[axis + 1 :])) for axis in range(values.ndim)]
    sizes = dict(zip(dimensions, values.shape, strict=True))
    create_array(item, name, sizes, chunks, values.dtype)[...] = values


def consolidate(item: Item) -> None:
    """Gather the metadata of a group that will get no more arrays, or xarray would warn of it."""
    import zarr

    with warnings.catch_warnings(action="ignore"):  # That it is not yet in zarr's specification.
        zarr.consolidate_metadata(_writer(item.folder))


def read_arrays(item: Item) -> dict[str, Any]:
    _ = item.facts  # Only a finished item with sound metadata is read.
    return {name: np.asarray(StoredArray(item, name)[...]) for name in item.arrays}
