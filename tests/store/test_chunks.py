import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from liftrom.store.chunks import StoredArray, create_array, write_array
from liftrom.store.items import DamagedItem, Item

VALUES = np.random.default_rng(0).standard_normal((7, 10, 3))


def stored(folder):
    array = create_array(Item(folder, "item"), "a", dict(zip("ijk", VALUES.shape, strict=True)), (3, 4, 3))
    array[...] = VALUES
    return array


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("chunks"))


def steps(key):
    return sum(isinstance(part, slice) and part.step not in (None, 1) for part in np.index_exp[key])


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    basic_indices(VALUES.shape).filter(lambda key: steps(key) < 2)
    | st.tuples(st.lists(st.integers(0, 6), min_size=1), st.slices(10).filter(lambda key: not steps(key)))
    | st.just((slice(3, 6), slice(4, 8)))
)
def test_reads_as_numpy_indexes(array, key):
    np.testing.assert_array_equal(array[key], VALUES[key], strict=True)


@pytest.mark.parametrize("values", [np.array(2.5), np.arange(5, dtype="int32"), np.array([1j]), np.empty(0)])
def test_reads_what_zarr_reads(values, tmp_path):
    write_array(item := Item(tmp_path, "item"), "a", "i"[: values.ndim], values)
    StoredArray(item, "a").check()
    for found in (StoredArray(item, "a")[...], zarr.open_array(item.folder / "a")[...]):
        np.testing.assert_array_equal(found, values, strict=True)


@pytest.mark.parametrize("key", [np.s_[0:7, :], np.s_[:, 0:99], np.s_[2:4], np.s_[..., 1], np.s_[:, ::2]])
def test_slices_of_one_chunk_are_written_as_numpy_assigns_them(key, tmp_path):
    write_array(item := Item(tmp_path, "item"), "a", "ijk", expected := np.ones(VALUES.shape))
    StoredArray(item, "a")[key] = expected[key] = VALUES[key]
    np.testing.assert_array_equal(zarr.open_array(item.folder / "a")[...], expected)


@pytest.mark.parametrize(
    "values", [VALUES, VALUES.T, VALUES[0] * 1j, *(np.arange(5).astype(kind) for kind in "?Bilf")]
)
def test_a_small_array_is_written_as_zarr_writes_it(values, tmp_path):
    item, dimensions = Item(tmp_path, "item"), list("ijk"[: values.ndim])
    create_array(item, "a", {"i": 9}, [2])[...] = np.arange(9)  # None of this may stay.
    write_array(item, "a", dimensions, values)
    own = zarr.open_array(item.folder / "a")
    settings = {"chunks": values.shape, "compressors": own.compressors, "dimension_names": dimensions}
    peer = zarr.create_array(tmp_path / "peer", data=values, **settings)
    assert own.metadata == peer.metadata
    chunks = [
        {path.relative_to(folder): path.read_bytes() for path in folder.glob("c/**/*") if path.is_file()}
        for folder in (item.folder / "a", tmp_path / "peer")
    ]
    assert len(chunks[0]) == 1
    assert chunks[0] == chunks[1]


@pytest.mark.parametrize(
    "harm", [None, lambda data: data[:-9], lambda data: data[:40] + b"?" + data[41:], lambda _: b""]
)
def test_a_missing_or_changed_chunk_is_never_read(harm, tmp_path):
    array, chunk = stored(tmp_path), tmp_path / "item/a/c/1/1/0"
    chunk.write_bytes(harm(chunk.read_bytes())) if harm else chunk.unlink()
    assert np.array_equal(array[:3], VALUES[:3])
    for read in (array.check, lambda: array[4]):
        with pytest.raises(DamagedItem, match="checksum" if harm else "c/1/1/0 is missing"):
            read()
