import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr

from liftrom.errors import InputError
from liftrom.readers.source import Source, content_hash
from support.array_files import saved


def test_hash_follows_the_bytes_and_the_reading_but_not_the_path(tmp_path):
    source = Source(saved(tmp_path, "a.npy", np.eye(2)))
    before = content_hash(source)
    assert content_hash(Source(shutil.copy(source.file, tmp_path / "b.npy"))) == before
    for change in (
        {"variable": "u"},
        {"layout": "time-by-node"},
        {"order": "F"},
        {"index": 0},
        {"part": (0, 2)},
    ):
        assert content_hash(replace(source, **change)) != before
    np.save(source.file, np.eye(3))
    assert content_hash(source) != before


def test_hash_of_a_folder_follows_its_chunks(tmp_path):
    folder = saved(tmp_path, "bare.zarr", np.eye(9))
    copy = shutil.copytree(folder, tmp_path / "copy.zarr")
    assert content_hash(Source(copy)) == content_hash(Source(folder))
    zarr.open_array(copy)[0] = np.arange(9.0)
    assert content_hash(Source(copy)) != content_hash(Source(folder))


def test_a_missing_file_has_no_hash(tmp_path):
    with pytest.raises(InputError, match=r"gone\.npy.*No such file"):
        content_hash(Source(tmp_path / "gone.npy"))


def test_hash_is_that_of_the_first_release(tmp_path):
    (path := tmp_path / "a.txt").write_text("hello")
    released = "7916b6d55344c5fe524d95cf4a62d581ae5c56463ee92c45e8172b1e2d5c755b"
    assert content_hash(Source(path, "u", order="F")) == released
