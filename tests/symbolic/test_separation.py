import numpy as np
import pytest

from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, parse_expression
from liftrom.symbolic.separation import separated


@pytest.mark.parametrize(
    "text",
    [
        "x/(1.5 + (a - 1.5)*heaviside(y - 1))**2",
        "1/(1 + (a - 1)*heaviside(y) + (b - a)*heaviside(2*y - 2) + heaviside(-1 - y))",
        "exp(a*heaviside(1 - x**2 - y**2))*b",
    ],
)
def test_a_layered_medium_separates_from_its_parameters_even_on_its_interfaces(text):
    f, (x, y) = parse_expression(text, None), np.mgrid[-2:2:9j, -2:2:9j]
    parts, values = separated(f, "xy"), {"x": x, "y": y, "a": 3.0, "b": 2.0}
    assert names_in(*parts) <= {"x", "y"} and not names_in(*parts.values()) & {"x", "y"}
    total = sum(evaluate(shape * factor, values) for shape, factor in parts.items())
    assert total == pytest.approx(evaluate(f, values), rel=1e-14)
