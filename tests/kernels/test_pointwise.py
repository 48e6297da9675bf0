import numpy as np
import pytest

from liftrom.kernels.pointwise import Pointwise
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import parse_expression, symbol

TWINS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sinh", "cosh", "tanh")}


def compiled(text):
    return lambda q, **point: Pointwise(("q",), (parse_expression(text, None),))(q[None], point)[0]


@pytest.mark.parametrize("name", TWINS)
def test_elementary_functions_match_numpy_and_keep_nan(name):
    q = np.random.default_rng(0).standard_normal((5, 1000)) * [[1e-9], [0.1], [1], [10], [150]]
    function = compiled(f"{name}(q)")
    np.testing.assert_allclose(function(q), TWINS[name](q), rtol=1e-15)
    assert np.isnan(function(np.full(40, np.nan))).all()


def test_overflow_and_underflow():
    assert compiled("exp(q)")(np.array([800, -800, np.inf, -np.inf])).tolist() == [np.inf, 0, np.inf, 0]


def test_powers_and_parameters_of_any_name():
    q = np.linspace(0.5, 2, 37)
    found = compiled("lambda * q^-2 + sqrt(q)^3 - 2^q + sech(q) + abs(q)^math")(
        q, **{"lambda": 3, "math": 2.5}
    )
    np.testing.assert_allclose(found, 3 / q**2 + q**1.5 - 2**q + 1 / np.cosh(q) + q**2.5)


@pytest.mark.parametrize(
    "text",
    [
        "tan(q) + sec(q) + csc(q) + cot(q) + csch(q) + coth(q) + erf(q) + erfc(q) + atan2(q, 2)",
        "asin(q) + acos(q)*q + atan(q) + asinh(q) + acosh(q + 2) + atanh(q) + log(abs(q))",
        "max(-q - 0.3, 0)^2.5 + min(q, 0.2, q^2)^2 + q^4*heaviside(q) + sign(q)*q^2 + abs(q)^1.5",
    ],
)
def test_every_function_that_users_have_compiles_with_its_derivative(text):
    f, q = parse_expression(text, None), np.linspace(-0.9, 0.9, 38)
    outputs = (f, f.diff(symbol("q")))
    expected = [evaluate(output, {"q": q}) for output in outputs]
    np.testing.assert_allclose(Pointwise(("q",), outputs)(q[None], {}), expected, rtol=1e-12)


@pytest.mark.parametrize("text", ["q^n", "abs(q)^n", "max(q, 0)^n", "(q^2)^(n/2)", "abs(q)^2.5"])
def test_the_force_of_a_power_is_zero_at_zero(text):
    force = Pointwise(("q",), (parse_expression(text, None).diff(symbol("q")),))
    assert force(np.array([[0.0, 1.0]]), {"n": 2.5}).tolist() == [[0, 2.5]]
