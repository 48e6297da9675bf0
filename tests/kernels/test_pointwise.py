import numpy as np
import pytest

from liftrom.kernels.pointwise import Pointwise
from liftrom.symbolic.expressions import parse_expression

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
