import sys

import pytest

from liftrom.errors import InputError
from liftrom.symbolic import effort
from liftrom.symbolic.expressions import parse_expression


def test_runaway_algebra_is_refused_and_leaves_no_hook(monkeypatch):
    monkeypatch.setattr(effort, "MAX_SECONDS", 0.1)
    hook = sys.gettrace()
    with pytest.raises(InputError, match="takes longer than the limit"):
        parse_expression("tanh(" * 18 + "sqrt(q)" + ")" * 18, ["q"])
    assert sys.gettrace() is hook
