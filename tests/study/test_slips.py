import pytest

from liftrom.errors import InputError
from liftrom.study.document import parse_toml
from liftrom.symbolic.expressions import parse_expression


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("mu (1 - cos(q))", r"write mu \* \("),
        ("2(1 - q)", r"write 2 \* \("),
        ("(1 - q)(1 + q)", r"\* is missing between two brackets"),
        ("sin^2(q)", r"sin\(\.\.\.\)\^2"),
        ("mu * cos(u)", r"The field is called q\.$"),
        ("phi_x^2", "Write q_x"),
    ],
)
def test_a_slip_in_an_expression_gets_its_own_hint(text, hint):
    with pytest.raises(InputError, match=hint):
        parse_expression(text, ["q", "q_x", "mu"])


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        ("False", "lower case"),
        ("{ a = TRUE }", "lower case"),
        ("None", "Leave the key out"),
        ("1/20", '"1/20"'),
        ("[0, 2*3.14]", "no arithmetic"),
        ("10^-3", "no arithmetic"),
        ("2*pi", "in quotes"),
    ],
)
def test_a_slip_in_toml_gets_its_own_hint(value, hint):
    with pytest.raises(InputError, match=hint):
        parse_toml(f"key = {value}", "study.toml")
