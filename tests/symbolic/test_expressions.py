import numpy as np
import pytest
from scipy import special

from liftrom.errors import InputError
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import FUNCTIONS, format_expression, parse_expression, symbol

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
        ("(q + 1)*(q + 2)*2", 40),
        ("q/(q + 1)/2", 0.375),
        ("+".join("q" * 900), 2700),
        ("(4*q)^0.623456789", 12**0.623456789),
        ("exp(0.623456789*log(12))", 12**0.623456789),
        ("(1e300 - 1)^(1/97)", 1e300 ** (1 / 97)),
    ],
    ids=lambda value: str(value)[:30],
)
def test_value_and_round_trip(text, value):
    expression = parse_expression(text, NAMES)
    assert evaluate(expression, {"q": np.full(2, 3.0), "lambda": 2, "E": 5}) == pytest.approx([value] * 2)
    assert parse_expression(format_expression(expression), NAMES, derived=True) == expression


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_first_derivatives_round_trip_and_match_a_difference(name):
    arguments = "q, 1" if name in ("atan2", "min", "max") else "q + 1" if name.endswith("cosh") else "q"
    f = parse_expression(f"q*{name}({arguments})", NAMES)
    slope = parse_expression(format_expression(f.diff(symbol("q"))), NAMES, derived=True)
    assert slope == f.diff(symbol("q"))
    left, right = evaluate(f, {"q": [0.5 - 1e-5, 0.5 + 1e-5]})
    assert evaluate(slope, {"q": 0.5}) == pytest.approx((right - left) / 2e-5)


@pytest.mark.parametrize("text", ["q^-100", "abs(lambda^q)", "abs(q^lambda)"])
def test_what_sympy_makes_of_a_derivative_reads_back(text):
    slope = parse_expression(text, NAMES).diff(symbol("q"))
    assert parse_expression(format_expression(slope), NAMES, derived=True) == slope


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lamda*q", "Did you mean 'lambda'"),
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


@pytest.mark.parametrize("exponent", range(-4, 19))
def test_whole_powers_are_numpys(exponent):
    q = np.array([-1.5, 0.3, 2.0])
    found = evaluate(parse_expression(f"erf(q) / (q - 1)^({exponent}) - q^({exponent})", NAMES), {"q": q})
    np.testing.assert_allclose(found, special.erf(q) / (q - 1) ** exponent - q**exponent, rtol=1e-14)


@pytest.mark.parametrize("text", ["q", "1*q + 0", "max(q, q)", "abs(q)", "2"])
def test_a_result_is_never_the_callers_array(text):
    q = np.ones(3)
    evaluate(parse_expression(text, NAMES), {"q": q})[:] = 7
    assert (q == 1).all()
