import tracemalloc

import numpy as np
import pytest
import zarr

from liftrom.errors import InputError
from liftrom.readers.snapshots import open_snapshots
from liftrom.readers.source import Source
from support.array_files import ANY_AXES, TWO_AXES, saved, whole_run

RUN = np.random.default_rng(0).normal(size=(7, 3, 4))


def whole(source, *arguments, **options):
    return whole_run(source, *arguments, **options)[0]


@pytest.mark.parametrize("name", TWO_AXES)
@pytest.mark.parametrize(("time_axis", "order"), [(0, "C"), (-1, "F")])
def test_flat_nodes_with_time_first_or_last(tmp_path, name, time_axis, order):
    stored = np.moveaxis(RUN.reshape(7, 12, order=order), 0, time_axis)
    assert np.array_equal(whole(Source(saved(tmp_path, name, stored), order=order), [(1, 2), (3, 4)]), RUN)


@pytest.mark.parametrize("name", ANY_AXES)
@pytest.mark.parametrize(("time_axis", "order"), [(0, "F"), (-1, "C")])
def test_nodes_on_their_grid_with_time_first_or_last(tmp_path, name, time_axis, order):
    source = Source(saved(tmp_path, name, np.moveaxis(RUN, 0, time_axis)), order=order)
    assert np.array_equal(whole(source, [(3, 4)]), RUN)


@pytest.mark.parametrize("name", ANY_AXES)
def test_a_square_array_needs_its_layout(tmp_path, name):
    path = saved(tmp_path, name, square := RUN[:4, 0])
    with pytest.raises(InputError, match=f"{name}: .*Set `layout`"):
        whole(Source(path), [(4,)], count=4)
    assert np.array_equal(whole(Source(path, layout="time-by-node"), [(4,)]), square)
    assert np.array_equal(whole(Source(path, layout="node-by-time"), [(4,)]), square.T)


def test_the_number_of_times_settles_the_layout(tmp_path):
    source = Source(saved(tmp_path, "a.npy", np.ones((5, 7))))
    assert whole(source, [(5,), (7,)], count=7).shape == (7, 5)
    with pytest.raises(InputError, match="layout"):
        whole(source, [(5,), (7,)])


def test_a_wrong_layout_names_the_right_one(tmp_path):
    with pytest.raises(InputError, match=r'7 × 3 × 4.* 3 × 4 nodes.*layout = "time-by-node"'):
        whole(Source(saved(tmp_path, "a.npy", RUN), layout="node-by-time"), [(3, 4)])


def test_nan_names_its_snapshot(tmp_path):
    run = RUN.copy()
    run[4, 1, 2] = np.nan
    with pytest.raises(InputError, match=r"a\.h5: snapshot 5 of 7 holds NaN"):
        whole(Source(saved(tmp_path, "a.h5", run)), [(3, 4)])


def test_a_run_that_turns_complex_is_refused_on_opening(tmp_path):
    run = RUN + 1j * np.arange(7)[:, None, None]
    source = Source(saved(tmp_path, "v73.mat", run))
    with pytest.raises(InputError, match="complex"), open_snapshots(source, [(3, 4)]):
        pass


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "v73.mat", "blocks.zarr"])
def test_memory_follows_the_block(tmp_path, name):
    run = np.ones((500, 4000))
    zarr.create_array(tmp_path / "blocks.zarr", data=run, chunks=(10, 4000))
    source = Source(saved(tmp_path, name, run) if name in ANY_AXES else tmp_path / name)
    tracemalloc.start()
    try:
        with open_snapshots(source, [(4000,)]) as file:
            file.read(100, 110)
        assert tracemalloc.get_traced_memory()[1] < run.nbytes / 5
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", TWO_AXES)
def test_complex_snapshots_are_read_when_asked_for(tmp_path, name):
    run = RUN[:, 0] * (1 - 2j)
    assert np.array_equal(whole(Source(saved(tmp_path, name, run)), [(4,)], allow_complex=True), run)
