"""The arrays of an item: checksummed on the way in, and never read as zeros where a chunk is missing."""

import itertools
import json
import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, StorePath

from liftrom.store.items import DamagedItem, Item
from liftrom.store.location import METADATA, Location, remove, write_new

CHUNK_ENTRIES = 2**19
"""4 MB: parallel file systems dislike small files."""
_COMPRESSION: Any = {"cname": "lz4", "clevel": 1}
_CODECS = (BloscCodec(**_COMPRESSION, shuffle="shuffle"), Crc32cCodec())
_BLOSC = blosc.Blosc(**_COMPRESSION, shuffle=blosc.SHUFFLE)
_CONFIG: Any = {"write_empty_chunks": True}


_SOUND = 0x48674BC7
"""The CRC-32C of any bytes that end in their own."""


def _writer(folder: Location) -> Any:
    if isinstance(folder, Path):
        return LocalStore(folder)
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

    return FsspecStore(AsyncFileSystemWrapper(folder.system, asynchronous=True), path=folder.path)


def _pieces(key: Any, size: int, chunk: int) -> tuple[int, list[tuple[int, Any, Any]]]:
    """Along one axis: how many are picked, and each chunk's number, its part, and where that goes."""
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
    metadata: Any


class StoredArray:
    """Reads and writes by slices. It pickles as its place, so it is cheap to hand to a task.

    zarr writes the chunks, unless one holds the whole array. They are read here, since zarr takes twice
    as long and fills in a missing one.
    """

    def __init__(self, item: Item, name: str) -> None:
        self.item, self.name, self._folder = item, name, item.folder / name

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.item, self.name)

    @cached_property
    def _layout(self) -> _Layout:
        try:
            metadata = json.loads((self._folder / METADATA).read_bytes())
            chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
            shape, chunks = (tuple(map(operator.index, sizes)) for sizes in (metadata["shape"], chunks))
            if len(shape) == len(chunks) and min(chunks, default=1) > 0 <= min(shape, default=0):
                return _Layout(shape, chunks, np.dtype(metadata["data_type"]), metadata)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            pass
        raise DamagedItem(self.item, f"the metadata of {self.name} cannot be read")

    @cached_property
    def _array(self) -> zarr.Array:
        metadata, place = self._layout.metadata, StorePath(_writer(self._folder))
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
            content = (self._folder / name).read_bytes()
        except FileNotFoundError:
            raise DamagedItem(self.item, f"chunk {self.name}/{name} is missing") from None
        # Blosc's header gives the size of what it holds.
        if google_crc32c.value(content) != _SOUND or int.from_bytes(content[4:8], "little") != chunk.nbytes:
            raise DamagedItem(self.item, f"a chunk of {self.name} fails its checksum")
        blosc.decompress(content, chunk.reshape(-1))
        return chunk

    def __getitem__(self, key: Any) -> Any:
        """For each axis an index or a slice; for one of them, a list of indices will do."""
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
        layout = self._layout
        if key is ... and np.shape(value) == layout.shape == layout.chunks:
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


@cache
def _template(dtype: Any) -> dict[str, Any]:
    """zarr's own metadata for this type. Asking it for each small array takes longer than computing that."""
    files = dict[str, Any]()
    zarr.create_array(files, shape=(1,), dtype=dtype, compressors=_CODECS)
    return dict(json.loads(files[METADATA].to_bytes()))


def create_array(
    item: Item, name: str, sizes: Mapping[str, int], chunks: Sequence[int], dtype: Any = float
) -> StoredArray:
    """`sizes` names the dimensions."""
    shape, folder = list(map(int, sizes.values())), item.folder / name
    chunks = [max(1, min(int(chunk), size)) for chunk, size in zip(chunks, shape, strict=True)]
    grid = {"name": "regular", "configuration": {"chunk_shape": chunks}}
    own = {"shape": shape, "chunk_grid": grid, "dimension_names": list(sizes)}
    if folder.exists():
        remove(folder)
    write_new(folder / METADATA, json.dumps(_template(np.dtype(dtype)) | own).encode())
    return StoredArray(item, name)


def write_array(item: Item, name: str, dimensions: Sequence[str], values: Any) -> None:
    values = np.asarray(values)
    chunks = [CHUNK_ENTRIES // max(1, math.prod(values.shape[axis + 1 :])) for axis in range(values.ndim)]
    sizes = dict(zip(dimensions, values.shape, strict=True))
    create_array(item, name, sizes, chunks, values.dtype)[...] = values


def consolidate(item: Item) -> None:
    """For a group that will get no more arrays. xarray warns of one without this."""
    with warnings.catch_warnings(action="ignore"):  # That it is not yet in zarr's specification.
        zarr.consolidate_metadata(_writer(item.folder))


def read_arrays(item: Item) -> dict[str, Any]:
    _ = item.facts  # Only a finished item with sound metadata is read.
    return {name: np.asarray(StoredArray(item, name)[...]) for name in item.arrays}
