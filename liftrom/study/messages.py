"""The wording that all messages about a study share."""

import warnings
from collections.abc import Collection

from liftrom.errors import LiftromWarning, did_you_mean


def locate(origin: str, table: str, key: str, message: str) -> str:
    """`study.toml: [reduce] ranks: message`. The table or the key may be empty."""
    place = " ".join(filter(None, [table and f"[{table}]", key]))
    return ": ".join(filter(None, [origin, place, message]))


def suggest(word: str, choices: Collection[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or all of them if none is near."""
    return did_you_mean(word, choices) or f"Use one of: {', '.join(choices)}."


def quote(value: object) -> str:
    """A user's value as the file spells it, cut short if it is long."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def warn(origin: str, table: str, key: str, message: str) -> None:
    warnings.warn(locate(origin, table, key, message), LiftromWarning, stacklevel=2)
