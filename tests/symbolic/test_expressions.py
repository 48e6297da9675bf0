import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, parse_expression

NAMES = ["q", "lambda", "E"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-q^2/2", -4.5),
        ("2^q^2", 512),
        ("q.^2.*2", 18),
        ("1.0D-1*q", 0.3),
        ("lambda*E", 10),
        ("sech(cosh(300*q))", 0),
    ],
)
def test_value_and_round_trip(text, value):
    expression = parse_expression(text, NAMES)
    assert evaluate(expression, {"q": np.full(2, 3.0), "lambda": 2, "E": 5}) == pytest.approx([value] * 2)
    assert parse_expression(format_expression(expression), NAMES, derived=True) == expression


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lamda*q", "Did you mean lambda"),
        ("__import__('os')", "not Python code"),
        ("q.real", "not Python code"),
        ("q if q else q", "not Python code"),
        ("2q", "operator is missing"),
        ("q/0", "division by zero"),
        ("0,5*q", "comma"),
        ("sqrt(-1)*q", "complex"),
        ("9**9**9", "limit"),
        ("exp(exp(exp(99)))", "limit"),
        ("exp(1e99*log(2))", "limit"),
        ("1e999999", "limit"),
        ("((q+1)^50)^50", "limit"),
        ("sin(" * 50 + "q" + ")" * 50, "limit"),
        ("q+" * 2000 + "q", "limit"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_expression(text, NAMES)
