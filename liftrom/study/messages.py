"""The wording that all messages about a study share."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from liftrom.errors import LiftromWarning


def locate(origin: str, table: str, key: str, message: str) -> str:
    """`study.toml: [reduce] ranks: message`. The table or the key may be empty."""
    place = " ".join(filter(None, [table and f"[{table}]", key]))
    return ": ".join(filter(None, [origin, place, message]))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or all of them if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower()[:100], by_lower_case, n=1):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Use one of: {', '.join(by_lower_case.values())}."


def quote(value: object) -> str:
    """A user's value as the file spells it, cut short if it is long."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def warn(origin: str, table: str, key: str, message: str) -> None:
    warnings.warn(locate(origin, table, key, message), LiftromWarning, stacklevel=2)
