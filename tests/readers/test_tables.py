import numpy as np
import pandas as pd
import pytest

from liftrom.errors import InputError
from liftrom.readers import tables
from liftrom.readers.tables import parse_table, read_points
from liftrom.readers.variables import FormatError

CLEAN = [[0.5, -2, 0.001], [4, 5.25, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-2,1e-3\n4,5.25,6",
        "0,5;-2;1,0E-3\n4;5,25;6\n",
        "0,5\t-2\t0,001\n4\t5,25\t6\n",
        "0,5 -2 0,001\n4 5,25 6\n",
        "  0.5   -2  1.0D-3\n  4.  5.25   +6\n",
        "0.5 ,\t-2 ,\t.1-002\n4 ,5.25 ,6\n",
        '"0,5","-2","0,001"\n"4","5,25","6"\n',
        "sep=;\na;b;c\n0,5;-2;0,001;\n;;;\n\n4;5,25;6;\n",
        "Run 3, second try\n\na,b,c\nm,s,kg\n0.5,-2,0.001\n# half way\n4,5.25,6\n% end\n",
        ",,a,b,c\n,,0.5,\N{MINUS SIGN}2,0.001\n,,4,5.25,6\n",
        "3 nodes\n0.5 -2 0.001\n4 5.25 6\n",
        "0.5 -2 0.001 # first\n4 5.25 6 # last, at rest\n",
        pd.DataFrame(CLEAN).to_csv(),
        pd.DataFrame(CLEAN, columns=list("abc")).to_csv(),
    ],
)
def test_each_way_of_saving_gives_the_clean_table(text):
    assert parse_table(text).tolist() == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4,5\n", "line 2 has 2 values, but line 1 has 3"),
        ("1.5,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1.5,2,3\n,5,6\n", "line 2, column 1: the cell is empty"),
        (",2,3\n4.5,5,6\n", "line 1, column 1: the cell is empty"),
        (",2,3\n1,5,6\n2,5,6\n", "line 1, column 1: the cell is empty"),
        (",a,b\n0.5,5,6\n", "line 1, column 1: the cell is empty"),
        ("1.5,x,3\n4,5,6\n", "line 1, column 2: 'x'"),
        ("1.5,2,start\n4,5\n", "line 1, column 3: 'start'"),
        ("0.0 % start\n0.5\n1.0\n", "line 1, column 1: '0.0 % start'"),
        ("1.5,n/a,\n4,5,6\n", "line 1, column 2: 'n/a'"),
        ("1.5,2,x\n4,5,6,7\n", "line 1, column 3: 'x'"),
        ("NA\n1.5\n2.5\n", "line 1, column 1: 'NA'"),
        ("1.5\n#N/A\n2.5\n", "line 2, column 1: '#N/A'"),
        ("1.5,2\n1_0,2\n", "line 2, column 1: '1_0'"),
        ("1.5,2\nTotal,2\n", "line 2, column 1: 'Total'"),
        ("1,234;2\n3;4,500\n", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("1.234;0,5\n3;4\n", "line 1: the comma in 0,5"),
        ("0\n0,5\n1\n", "line 2: 0,5 may be two numbers.*sep="),
        (pd.DataFrame(CLEAN).to_csv(index=False), "line 1: .*columns' numbers"),
        ("t,u1,u2\n0,0.5,1\n", "first column is headed as the time"),
        ("only words\n", "no rows of numbers"),
    ],
)
def test_a_doubtful_table_names_the_line_and_the_cause(text, message):
    with pytest.raises(FormatError, match=message):
        parse_table(text)


def test_a_sep_line_settles_what_a_comma_means():
    assert parse_table("sep=,\n0,5\n1,5").tolist() == [[0, 5], [1, 5]]
    assert parse_table("sep=;\n0,5\n1,5").tolist() == [[0.5], [1.5]]


def test_complex_cells_keep_both_parts():
    assert parse_table("1+2i,-3i,12j\n(1e-3-2e+1j),4,1 - 2i").tolist() == [
        [1 + 2j, -3j, 12j],
        [1e-3 - 20j, 4, 1 - 2j],
    ]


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
        ("mu,a,note\n0.5,1,fine\n", "line 2, column 3: 'fine'"),
        ("mu,a\n0.5,1,baseline\n0.6,1\n", "line 2, column 3: 'baseline'"),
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
    monkeypatch.setattr(tables, "MAX_POINTS", 4999)
    with pytest.raises(InputError, match="limit is 4,999"):
        points(tmp_path, text)
