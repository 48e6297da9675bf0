from pathlib import Path

import pytest

from liftrom.study.models import ModelTable
from liftrom.study.parameters import MAX_POINTS
from liftrom.study.schema import MAX_STEPS
from liftrom.study.values import Table
from liftrom.symbolic.expressions import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, MAX_POWER

DOCS = Path(__file__).parents[2] / "docs"
PAGE = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("meshes.md", "study-file.md"))


@pytest.mark.parametrize("table", [*Table.__subclasses__(), *ModelTable.__subclasses__()])
def test_every_key_is_on_the_page(table):
    spellings = ("`{}`", "{} = ", ".{}]")
    assert [key for key in table.key_names() if not any(s.format(key) in PAGE for s in spellings)] == []


def test_every_function_is_on_the_page():
    inverses = {prefix + name for name in FUNCTIONS for prefix in ("a", "arc")}
    assert [name for name in FUNCTIONS.keys() - inverses if f"`{name}`" not in PAGE] == []


@pytest.mark.parametrize("limit", [MAX_POINTS, MAX_STEPS, MAX_LENGTH, MAX_DEPTH, MAX_POWER])
def test_every_limit_is_on_the_page(limit):
    assert f"| {limit:,} " in PAGE.partition("## Limits")[2]
