import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.fields import even_spacing, read_field, read_mesh, read_times
from liftrom.readers.source import Source
from support.array_files import TWO_AXES, saved

FIELD = np.arange(12.0).reshape(3, 4) + 0.5


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("stored", [(12,), (1, 12), (12, 1), (3, 4)])
def test_a_field_takes_the_shape_that_it_matches(tmp_path, stored, order):
    source = Source(saved(tmp_path, "a.npy", FIELD.reshape(stored, order=order)), order=order)
    assert np.array_equal(read_field(source, [(1, 2), (3, 4)]), FIELD)


@pytest.mark.parametrize("name", TWO_AXES)
def test_a_complex_field_is_read_where_it_is_allowed(tmp_path, name):
    source = Source(saved(tmp_path, name, FIELD * (1 - 2j)))
    assert np.array_equal(read_field(source, [(3, 4)], allow_complex=True), FIELD * (1 - 2j))


def test_a_wrong_size_gives_both_sizes(tmp_path):
    with pytest.raises(InputError, match=r"a\.npy: .*3 × 4, for 4 × 3 or 6 × 5 nodes. Transpose"):
        read_field(Source(saved(tmp_path, "a.npy", FIELD)), [(4, 3), (6, 5)])


def test_positions_have_a_row_for_each_node(tmp_path):
    source = Source(saved(tmp_path, "a.npy", FIELD))
    assert np.array_equal(read_mesh(source, 4)[0], FIELD.T)
    with pytest.raises(InputError, match="5 nodes"):
        read_mesh(source, 5)


def test_times_are_a_row_or_a_column(tmp_path):
    assert np.array_equal(read_times(Source(saved(tmp_path, "v73.mat", FIELD[0]))), FIELD[0])
    with pytest.raises(InputError, match="one row or column"):
        read_times(Source(saved(tmp_path, "a.npy", FIELD)))


@pytest.mark.parametrize(
    "rounded",
    [
        lambda times: times,
        lambda times: times.round(2),
        lambda times: (times + 5000).astype(np.float32),
        lambda times: [float(f"{time:.3e}") for time in times],
    ],
)
def test_rounded_times_count_as_even(rounded):
    assert even_spacing(rounded(np.arange(500) / 30), "t") == pytest.approx(1 / 30, rel=1e-3)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1, 2], "do not increase: entry 3"),
        ([2, 1, 0], "do not increase: entry 2"),
        ([0], "at least two"),
    ],
)
def test_times_out_of_order_name_the_first_entry_at_fault(times, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        even_spacing(times, "t.csv")


@pytest.mark.parametrize(
    "times",
    [np.delete(np.arange(100) / 10, [40, 70]), [0, 0.1, 0.2, 0.31, 0.4], np.linspace(0, 1, 50) ** 1.001],
)
def test_uneven_times_have_no_spacing(times):
    assert even_spacing(times, "t.csv") is None
