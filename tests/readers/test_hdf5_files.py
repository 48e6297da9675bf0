import h5py
import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.source import Source, content_hash
from support.array_files import whole_run, write_hdf5

RUN = np.arange(24.0).reshape(6, 4)


def virtual(folder, parts=3):
    layout = h5py.VirtualLayout(RUN.shape, float)
    for n in range(parts):
        write_hdf5(folder / f"part{n}.h5", {"u": RUN[2 * n : 2 * n + 2]})
        layout[2 * n : 2 * n + 2] = h5py.VirtualSource(f"part{n}.h5", "u", (2, 4))
    with h5py.File(folder / "run.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    return Source(folder / "run.h5", "u")


def linked(folder):
    write_hdf5(folder / "part1.h5", {"u": RUN})
    write_hdf5(folder / "run.h5", {"u": h5py.ExternalLink("part1.h5", "u")})
    return Source(folder / "run.h5", "u")


@pytest.mark.parametrize("join", [virtual, linked])
def test_the_parts_are_read_hashed_and_missed(tmp_path, join):
    before = content_hash(source := join(tmp_path))
    assert np.array_equal(whole_run(source, [(4,)])[0], RUN)
    with h5py.File(tmp_path / "part1.h5", "r+") as part:
        part["u"][0, 0] = -1
        assert -1 in whole_run(source, [(4,)])[0]
    assert content_hash(source) != before
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"part1\.h5.* absent"):
        whole_run(source, [(4,)])


@pytest.mark.parametrize("arrays", [{"v": RUN[:2]}, {"u": RUN[:1]}])
def test_a_part_without_its_values_is_named(tmp_path, arrays):
    source = virtual(tmp_path)
    write_hdf5(tmp_path / "part1.h5", arrays)
    with pytest.raises(InputError, match=r"u in part1\.h5 is absent or too short"):
        whole_run(source, [(4,)])


def test_what_has_no_source_is_refused(tmp_path):
    with pytest.raises(InputError, match="only 16 of its 24"):
        whole_run(virtual(tmp_path, parts=2), [(4,)])


@pytest.mark.parametrize("locking", [None, False, True])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_this_process_has_open_is_read_and_stays_open(tmp_path, mode, locking):
    write_hdf5(path := tmp_path / "a.h5", {"u": RUN})
    with h5py.File(path, mode, locking=locking) as own:
        dataset = own["u"]
        assert np.array_equal(whole_run(Source(path), [(4,)])[0], RUN)
        assert np.array_equal(dataset[...], RUN)
