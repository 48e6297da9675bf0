"""What liftrom raises on purpose, and the wording that several messages share."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class LiftromError(Exception):
    """A run or a query failed. The command line exits with 1."""


class InputError(LiftromError, ValueError):
    """The user's input cannot be used. The command line exits with 2."""


class LiftromWarning(UserWarning):
    """liftrom went on, but made a choice or saw a risk that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, LiftromWarning, stacklevel=3)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A question that offers the nearest choice, or nothing if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f"Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_new_output(path: Path) -> None:
    if path.exists():
        raise InputError(f"output: {path} exists, and is never overwritten. Give another --output.")
    if not path.parent.is_dir():
        raise InputError(f"output: the folder {path.parent} does not exist.")
