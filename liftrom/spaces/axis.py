"""One axis of a grid: where its nodes lie, and how a field goes on beyond its ends."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftrom.arrays import Array, Indices


@dataclass(frozen=True)
class Axis:
    """A periodic axis leaves out `high`. A Dirichlet end is a spacing past its node, a Neumann end half."""

    low: float
    high: float
    points: int
    boundary: str
    """One of periodic, dirichlet and neumann; or unlike ends, as in neumann-dirichlet."""
    on_ends: tuple[bool, bool] = (False, False)
    """Whether a node lies on that Neumann end, in half a cell. An absorbing end needs the velocity there."""

    @cached_property
    def ends(self) -> tuple[str, str]:
        kinds = self.boundary.split("-")
        return kinds[0], kinds[-1]

    @cached_property
    def gaps(self) -> tuple[float, float]:
        """How many spacings each end lies beyond its nearest node."""
        low, high = (
            {"periodic": 1.0 * side, "dirichlet": 1.0, "neumann": 0.0 if on_end else 0.5}[kind]
            for side, (kind, on_end) in enumerate(zip(self.ends, self.on_ends, strict=True))
        )
        return low, high

    @cached_property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.points - 1 + sum(self.gaps))

    @property
    def nodes(self) -> Array:
        return self.positions(np.arange(self.points))

    def positions(self, indices: Indices | Array) -> Array:
        return self.low + self.spacing * (indices + self.gaps[0])

    def shares(self, indices: Indices) -> Array:
        """The width of these nodes' cells, in spacings."""
        on_end = self.on_ends[0] & (indices == 0) | self.on_ends[1] & (indices == self.points - 1)
        return 1 - on_end / 2

    def folded(self, indices: Indices | Array, flipped: Collection[int] = ()) -> tuple[Array, Array]:
        """The images of any indices between the ends, and the factors on the field there.

        A field is odd about a Dirichlet end and even about a Neumann end, and the reverse on the `flipped`
        sides. So a flip holds a field at a Neumann end, and clamps it at a Dirichlet one.
        """
        images, signs = np.array(indices, dtype=float), np.ones(np.shape(indices))
        outside = (images < 0) | (images > self.points - 1)
        low, high = -self.gaps[0], self.points - 1 + self.gaps[1]
        turns, rest = np.divmod(images[outside] - low, high - low)
        if self.boundary == "periodic":
            images[outside] = rest
            return images, signs
        images[outside] = image = np.where(turns % 2, high - rest, low + rest)
        odd = [(kind == "dirichlet") != (side in flipped) for side, kind in enumerate(self.ends)]
        crossings = odd[0] * (turns // 2) + odd[1] * ((turns + 1) // 2)
        signs[outside] = np.where((image == -1) | (image == self.points), 0, 1 - 2 * (crossings % 2))
        return images, signs

    def sources(self, indices: Indices, flipped: Collection[int] = ()) -> tuple[Indices, Array]:
        """The nodes whose values, times the factors, stand at these indices."""
        images, signs = self.folded(indices, flipped)
        return images.clip(0, self.points - 1).astype(np.int64), signs

    @cached_property
    def ghosts(self) -> tuple[int, int]:
        """The nodes whose values stand before the first and after the last; -1 where that is zero."""
        nodes, signs = self.sources(np.array([-1, self.points]))
        before, after = np.where(signs, nodes, -1).tolist()
        return before, after

    @property
    def turns(self) -> Array:
        """The waves of the axis's fast transform, in its order, as turns of their phase for each spacing."""
        k, n = np.arange(self.points), self.points
        return {"periodic": k / n, "dirichlet": (k + 1) / (2 * n + 2), "neumann": k / (2 * n)}[self.boundary]
