import numpy as np
import pandas as pd
import pytest

from liftrom.errors import InputError
from liftrom.readers.points import read_points


def points(tmp_path, text, names=("mu", "a")):
    (path := tmp_path / "points.csv").write_text(text, "utf-8")
    return read_points(path, names)


@pytest.mark.parametrize(
    "text", ["mu,a\n0.5,2\n", "Sweep\nA;MU\n2;0,5\n", "# made today\n# mu a\n0.5 2\n", "mu,a\n1/s,m\n0.5,2\n"]
)
def test_points_follow_their_header(tmp_path, text):
    assert points(tmp_path, text) == [{"mu": 0.5, "a": 2}]


def test_one_parameter_may_have_decimal_commas(tmp_path):
    assert points(tmp_path, "mu\n0,5\n1\n", ["mu"]) == [{"mu": 0.5}, {"mu": 1}]


@pytest.mark.parametrize("name", ["c0", "c2", "v0"])
def test_a_lone_parameter_may_look_like_a_rough_number(tmp_path, name):
    assert points(tmp_path, f"{name}\n0.5\n1\n", [name]) == [{name: 0.5}, {name: 1}]
    with pytest.raises(InputError, match="c3"):
        points(tmp_path, f"{name}\nc3\n0.5\n1\n", [name])


def test_letter_case_counts_where_names_differ_only_in_it(tmp_path):
    assert points(tmp_path, "A,a\n1,2\n", ["a", "A"]) == [{"A": 1, "a": 2}]
    with pytest.raises(InputError, match="unknown column 'MU'"):
        points(tmp_path, "MU,mu\n1,2\n", ["Mu", "mu"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mu\n0.5\n", "missing column a"),
        ("mu,b\n0.5,1\n", "unknown column 'b'; missing column a"),
        ("mu,a,MU\n0.5,1,2\n", "repeated column mu"),
        ("mu,a\n0.5,\n", "line 2 has no value for a"),
        ("mu,a,b\n0.5,1,2\n", "unknown column 'b'"),
        ("mu,a,note\n0,5,1,5,fine\n0,1,low\n", "line 2 has more cells"),
        ("mu,a,note\n0.5,1,fine\n,,later\n", "line 3 has a remark, but no values"),
        ("mu,note,a\n0.5,fine,1\n,low,1\n", "line 3, column 1: the cell is empty"),
        ("mu,a\n0.5,1,baseline\n0.6,1\n", "line 2, column 3: 'baseline'"),
        ("mu,a\nabout 0.5,about 1\n0.5,1\n", "'about 0.5', below the header"),
        ("0.5,1\n", "need a header row"),
        ("mu,a\n0,5,1,5\n", "rows have 4 values"),
        ("mu,a\n\n0.5,nan\n", "line 3: a is NaN"),
        ("mu,a\n1+2i,1\n", "line 2: mu is .*complex"),
    ],
)
def test_bad_points_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"points\.csv: .*{message}"):
        points(tmp_path, text)


def test_thousands_of_points_are_exact_up_to_the_limit(tmp_path, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 2)), columns=["mu", "a"])
    text = frame.to_csv(sep=";", decimal=",")
    assert points(tmp_path, text) == frame.to_dict("records")
    monkeypatch.setattr("liftrom.readers.points.MAX_POINTS", 4999)
    with pytest.raises(InputError, match="limit is 4,999"):
        points(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        'mu,a,remarks\n0.5,2,"first, at rest"\n1,3,\n',
        "Sweep\ncase;a;note;mu\nbase;2;7;0,5\nfast;3;see above;1\n",
        "mu\ta\tnote\n0.5\t2\n1\t3\n",
    ],
)
def test_columns_of_remarks_are_skipped(tmp_path, text):
    assert points(tmp_path, text) == [{"mu": 0.5, "a": 2}, {"mu": 1, "a": 3}]
