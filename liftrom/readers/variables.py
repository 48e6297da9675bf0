"""What each format offers: a function from a file to the variables in it, none of them read yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    load: Callable[[], Any]
    """Gives a sparse matrix, or something with a shape that takes a tuple of slices."""
    shape: Shape | None = None
    """If it is known without loading."""


Variables: TypeAlias = dict[str, Variable]
"""By their paths, such as model/K. A file's one nameless array has the empty path."""


class FormatError(Exception):
    """A cause and a way out. The file's name is put in front of it further up."""


def describe_shapes(*shapes: Sequence[int]) -> str:
    return " or ".join(" × ".join(map(str, shape)) or "1" for shape in shapes)
