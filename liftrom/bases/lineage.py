"""How a search's bases and sites follow from those of the round before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

SEARCH_PASSES = 2
"""The passes of a search's SVD. More would gain a few percent of the residual, for as much time again."""


@dataclass(frozen=True)
class Lineage:
    """A basis is updated by an SVD of its parent's modes, times their singular values, and the new runs."""

    centred_on: int
    """How many of the first runs give the means and the velocities' scale, which all rounds must share."""
    covered: int = 0
    """How many of the first runs the parents were built from."""
    parents: Mapping[str, str] = field(default_factory=dict)
    """The item of each basis's parent."""
    sites: Sequence[str] = ()
    """The items with the sites of the last round's model and of its twin, which are candidates again."""
