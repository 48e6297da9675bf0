import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.readers.fields import read_field
from liftrom.readers.matrices import read_matrix
from liftrom.readers.source import Source
from support.array_files import saved, whole_run

FIELDS = np.random.default_rng(0).normal(size=(2, 7, 5))


@pytest.mark.parametrize("name", ["a.npy", "v73.mat"])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("choice", [{"index": 1}, {"part": (1, 2)}])
def test_an_extra_axis_may_be_anywhere(tmp_path, name, axis, choice):
    source = Source(saved(tmp_path, name, np.moveaxis(FIELDS, 0, axis)), **choice)
    assert np.array_equal(whole_run(source, [(5,)])[0], FIELDS[1])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("part", range(2))
def test_a_stacked_state_is_split_along_the_nodes(tmp_path, turn, part):
    source = Source(saved(tmp_path, "a.npy", turn(np.hstack(FIELDS))), part=(part, 2))
    assert np.array_equal(whole_run(source, [(5,)])[0], FIELDS[part])


def test_fields_and_matrices_take_an_index(tmp_path):
    assert np.array_equal(
        read_field(Source(saved(tmp_path, "a.npy", FIELDS[0]), index=6), [(5,)]), FIELDS[0, 6]
    )
    source = Source(saved(tmp_path, "a.npy", FIELDS[:, :5]), index=1)
    assert np.array_equal(read_matrix(source).toarray(), FIELDS[1, :5])


@pytest.mark.parametrize(
    ("values", "choice", "message"),
    [
        (FIELDS, {}, "choose one with `index`"),
        (FIELDS, {"index": 2}, "entries 0 to 1"),
        (FIELDS[0], {"index": 0}, "no extra axis"),
        (FIELDS[:, :2], {"index": 0}, "more than one axis"),
        (FIELDS[0], {"part": (0, 2)}, "2 fields of 5 nodes"),
    ],
)
def test_a_doubtful_choice_is_refused(tmp_path, values, choice, message):
    with pytest.raises(InputError, match=message):
        whole_run(Source(saved(tmp_path, "a.npy", values), **choice), [(5,)])
