import pandas as pd
import pytest

from liftrom.readers.tables import parse_table
from liftrom.readers.variables import FormatError

CLEAN = [[0.5, -2, 0.001], [4, 5.25, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-2,1e-3\n4,5.25,6",
        "０．５,-2,1e-3\n4,5.25,6",
        "0,5;-2;1,0E-3\n4;5,25;6\n",
        "0,5\t-2\t0,001\n4\t5,25\t6\n",
        "0,5 -2 0,001\n4 5,25 6\n",
        "  0.5   -2  1.0D-3\n  4.  5.25   +6\n",
        "0.5 ,\t-2 ,\t.1-002\n4 ,5.25 ,6\n",
        '"0,5","-2","0,001"\n"4","5,25","6"\n',
        "sep=;\na;b;c\n0,5;-2;0,001;\n;;;\n\n4;5,25;6;\n",
        "Run 3, second try\n\na,b,c\nm,s,kg\n0.5,-2,0.001\n# half way\n4,5.25,6\n% end\n",
        ",,a,b,c\n,,0.5,\N{MINUS SIGN}2,0.001\n,,4,5.25,6\n",
        "5,e-001;-2,;1,e-003\n4,;5,25;6,\n",
        "5,e-001\t-2,\t1,e-003\n4,\t5,25\t6,\n",
        "0,5 -2, 0,001\n4, 5,25 6,\n",
        "0.5, -2, 0.001,\n4, 5.25, 6,\n",
        "3 nodes\n0.5 -2 0.001\n4 5.25 6\n",
        "0.5 -2 0.001 # first\n4 5.25 6 # last, at rest\n",
        pd.DataFrame(CLEAN).to_csv(),
        pd.DataFrame(CLEAN, columns=list("abc")).to_csv(),
    ],
)
def test_each_way_of_saving_gives_the_clean_table(text):
    assert parse_table(text).values.tolist() == CLEAN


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
        ("t\nO.5\n1.5\n", "line 2, column 1: 'O.5'"),
        ("0.2D-02-0.15D+01\n1.5 2\n", "line 1, column 1: '0.2D-02-0.15D"),
        ("NA\n1.5\n2.5\n", "line 1, column 1: 'NA'"),
        ("1.5\n#N/A\n2.5\n", "line 2, column 1: '#N/A'"),
        ("1.5,2\n1_0,2\n", "line 2, column 1: '1_0'"),
        ("1.5,2\nTotal,2\n", "line 2, column 1: 'Total'"),
        ("1,234;2\n3;4,500\n", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("1.234;0,5\n3;4\n", "line 1: the comma in 0,5"),
        ("0\n0,5\n1\n", "line 2: 0,5 may be two numbers.*sep="),
        (pd.DataFrame(CLEAN).to_csv(index=False), "line 1: .*columns' numbers"),
        ("0.5\n1.5\n\n3.5\n", "line 3 is empty"),
        ('mu\n0.5\n""\n3.5\n', "line 3 is empty"),
        ("about 0.0\n0.5\n1.0\n", "line 1, column 1: 'about 0.0'"),
        ("mass\n\n0.5\n3.5\n", "line 2 is empty"),
        ('0.5\n3.5\n""\n', "line 3 is empty"),
        ("t,a,b\n0.5,1,\n1.5,2,\n", "line 2 has no value for b"),
        ("only words\n", "no rows of numbers"),
    ],
)
def test_a_doubtful_table_names_the_line_and_the_cause(text, message):
    with pytest.raises(FormatError, match=message):
        parse_table(text)


def test_a_sep_line_settles_what_a_comma_means():
    assert parse_table("sep=,\n0,5\n1,5").values.tolist() == [[0, 5], [1, 5]]
    assert parse_table("sep=;\n0,5\n1,5").values.tolist() == [[0.5], [1.5]]


def test_complex_cells_keep_both_parts():
    assert parse_table("1+2i,-3i,12j\n(1e-3-2e+1j),4,1 - 2i").values.tolist() == [
        [1 + 2j, -3j, 12j],
        [1e-3 - 20j, 4, 1 - 2j],
    ]


@pytest.mark.parametrize(
    "text", ["10,\n10,5\n11,\n", "10\n\n10.5\n\n11\n", "10,\n10.5,\n11,\n", "10\n# a\n10.5\n11"]
)
def test_one_column(text):
    assert parse_table(text).values.tolist() == [[10], [10.5], [11]]
