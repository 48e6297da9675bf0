"""What each format offers: a function from a file to the variables in it, none of them read yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    load: Callable[[], Any]
    """Gives a sparse matrix, or something with a shape that takes a tuple of slices."""
    shape: Shape | None = None
    """If it is known without loading."""
    role: str = ""
    """Such as "time" or "points". A variable with a role is chosen unasked only if all have one."""
    files: Callable[[], list[Path]] = list
    """Those that hold its values, where they may be others than the one that was opened."""
    column: Callable[[str], Any] | None = None
    """Of a table, by its title."""


Variables: TypeAlias = dict[str, Variable]
"""By their paths, such as model/K. A file's one nameless array has the empty path."""


class FormatError(Exception):
    """A cause and a way out. The file's name is put in front of it further up."""


def describe_shapes(*shapes: Sequence[int]) -> str:
    return " or ".join(" × ".join(map(str, shape)) or "1" for shape in shapes)
