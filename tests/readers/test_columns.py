import numpy as np
import pandas as pd
import pytest

from liftrom.errors import InputError, LiftromWarning
from liftrom.readers.fields import read_field, read_mesh, read_times
from liftrom.readers.source import Source
from support.array_files import whole_run

RUN, TIMES, X = [[1.5, 2, 3], [4, 5, 6]], [0, 0.5], [-1, 0.25, 2]


def table(tmp_path, text, **options):
    (path := tmp_path / "a.csv").write_text(text)
    return Source(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "node,x\n1,-1\n2,0.25\n3,2\n",
        "X (m);Node ID\n2;30\n-1;10\n0,25;20\n",
        "# id x [m] u\n0 -1 7\n1 0.25 7\n2 2 7\n",
        "Node Number\tX Location (m)\n1\t-1\n2\t0.25\n3\t2\n",
        "vertex,where\n1,-1\n2,0.25\n3,2\n",
    ],
)
def test_node_numbers_order_the_positions_and_are_none_themselves(tmp_path, text):
    assert read_mesh(table(tmp_path, text), 3)[0].tolist() == [[x] for x in X]


def test_an_unnamed_column_that_counts_is_dropped_with_a_warning(tmp_path):
    with pytest.warns(LiftromWarning, match="nodes' numbers"):
        assert read_mesh(table(tmp_path, "1 0.5\n2 0.7\n3 0.8\n4 2\n"), 4)[0].shape == (4, 1)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("x,u0,u1\n-1,1.5,4\n0.25,2,5\n2,3,6\n", None),
        ("node,x,t=0,t=0.5\n2,0.25,2,5\n1,-1,1.5,4\n3,2,3,6\n", TIMES),
        ("x,0,0.5\n-1,1.5,4\n0.25,2,5\n2,3,6\n", TIMES),
        ("% x   u (1) @ t=0   u (1) @ t=0.5\n-1 1.5 4\n0.25 2 5\n2 3 6\n", TIMES),
        ("step,Time (s),a,b,c\n0,0,1.5,2,3\n5,0.5,4,5,6\n", TIMES),
        ("t,x(1),x(2),x(3)\n0,1.5,2,3\n0.5,4,5,6\n", TIMES),
        ("t,-1,0.25,2\n0,1.5,2,3\n0.5,4,5,6\n", TIMES),
        ("t,node,u\n0,1,1.5\n0.5,1,4\n0,3,3\n0.5,3,6\n0,2,2\n0.5,2,5\n", TIMES),
    ],
)
def test_labels_are_not_taken_for_snapshots(tmp_path, text, times):
    run, carried = whole_run(source := table(tmp_path, text), [(3,), (4,)])
    assert run.tolist() == RUN
    assert carried is None if times is None else carried.tolist() == read_times(source).tolist() == times


def test_positions_place_the_rows_on_a_grid(tmp_path):
    x, y = np.meshgrid([0, 0.5, 1], [1, 2, 4], indexing="ij")
    frame = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "u": (x + 10 * y).ravel(), "v": 0})
    source = table(tmp_path, frame.sample(frac=1, random_state=0).to_csv(index=False), variable="u")
    assert np.array_equal(read_field(source, [(3, 3)]), x + 10 * y)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,u\n1,0.5\n1,2\n2,3\n", "line 3: node 1 is listed twice"),
        ("t,x,u\n0,0,1.5\n0,1,2\n1,0,3\n", "the time 1 has 1 rows"),
        ("t,x,u\n0,0,1.5\n0,1,2\n1,1,3\n1,0,3\n", "the same nodes"),
    ],
)
def test_labels_that_do_not_add_up_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        whole_run(table(tmp_path, text), [(2,)])
