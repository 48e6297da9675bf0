import pytest

from liftrom.errors import InputError
from liftrom.flows.cli.options import parse_points

HUNDRED = ",".join(map(str, range(100)))


def test_the_combinations_of_parameter_lists_have_a_limit():
    assert len(parse_points([f"a={HUNDRED}", "b=1,2"])) == 200
    with pytest.raises(InputError, match=r"100 × 100 × 100 × 100 × 100 values .* limit of 1,000,000"):
        parse_points([f"{name}={HUNDRED}" for name in "abcde"])
    with pytest.raises(InputError, match="100 × 20000 values"):
        parse_points([f"a={HUNDRED}"], rows=20_000)
