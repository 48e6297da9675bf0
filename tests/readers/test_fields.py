import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.fields import check_even_times, read_field, read_positions, read_times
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
    assert np.array_equal(read_positions(source, 4), FIELD.T)
    with pytest.raises(InputError, match="5 nodes"):
        read_positions(source, 5)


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
    assert check_even_times(rounded(np.arange(500) / 30), "t") == pytest.approx(1 / 30, rel=1e-3)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.delete(np.arange(100) / 10, [40, 70]), "uneven: entry 41 is 4.1"),
        ([0, 0.1, 0.2, 0.31, 0.4], "uneven: entry 4 is 0.31"),
        (np.linspace(0, 1, 50) ** 1.001, "uneven"),
        ([0, 1, 1, 2], "do not increase: entry 3"),
        ([2, 1, 0], "do not increase: entry 2"),
        ([0], "at least two"),
    ],
)
def test_uneven_times_name_the_first_entry_at_fault(times, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        check_even_times(times, "t.csv")
