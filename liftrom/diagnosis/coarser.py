"""The error of a grid, from the same run on a coarser one, by Richardson's rule."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from liftrom.arrays import Array
from liftrom.bases.scatter import Scatter
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.prediction.checking import Comparison
from liftrom.reduction.measures import finite
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL

_FEWEST_POINTS = 8
_STILL = 0.05
"""A field that moves by less than this share of its shape may move only because the grid does not fit it."""


def _interpolation(fine: Axis, coarse: Axis, width: int) -> sparse.csr_array:
    """The matrix of Lagrange's polynomials through the nearest `width` nodes. It needs no end's value."""
    width, places = min(width, fine.points), (coarse.nodes - fine.nodes[0]) / fine.spacing
    nodes = np.clip(np.floor(places).astype(int) - width // 2 + 1, 0, fine.points - width)[
        :, None
    ] + np.arange(width)
    others = [np.delete(np.arange(width), j) for j in range(width)]
    weights = np.transpose(
        [((places[:, None] - nodes[:, k]) / (j - k)).prod(axis=1) for j, k in enumerate(others)]
    )
    rows = np.repeat(np.arange(coarse.points), width)
    return sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(coarse.points, fine.points))


class Coarser:
    """A grid with about `ratio` times the spacing of another, and the sums that compare a run on each."""

    def __init__(self, equation: Equation, fine: Grid, ratio: float) -> None:
        self._equation, self._fine, self._order = equation, fine, fine.order
        fewest = _FEWEST_POINTS + self._order
        self.grid = fine.resized(
            [round(points / ratio) if points >= fewest else points for points in fine.shape]
        )
        axes = self.grid.axes
        self._lines = [
            _interpolation(a, b, max(6, self._order)) for a, b in zip(fine.axes, axes, strict=True)
        ]
        self._ratio = max(b.spacing / a.spacing for a, b in zip(fine.axes, axes, strict=True))
        self._comparison = Comparison(equation, self.grid)
        self._motions = {name: (Scatter(), Scatter()) for name in self._comparison.fields}

    @property
    def differs(self) -> bool:
        """Whether any axis has enough nodes to be made coarser."""
        return self._ratio > 1

    def _resampled(self, values: Array) -> Array:
        """From (..., nodes) on the fine grid to the same on the coarse one."""
        field = values.reshape(-1, *self._fine.shape)
        for line in self._lines:  # Each turn takes the first axis of space, and puts it last.
            moved = np.moveaxis(field, 1, 0)
            field = np.moveaxis((line @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, -1)
        return field.reshape(*values.shape[:-1], -1)

    def start(self, start: Start) -> Start:
        """The same start, with any field that is given at the nodes resampled."""
        fields = {n: f if isinstance(f, Expr) else self._resampled(f[ALL]) for n, f in start.fields.items()}
        return replace(start, fields=fields)

    def add(self, fine: Array, coarse: Array) -> None:
        """Compare the next chunk of both runs, each (fields, times, nodes)."""
        for name, index in self._comparison.fields.items():
            self._comparison.add(name, coarse[index], true := self._resampled(fine[index]))
            for scatter, values in zip(self._motions[name], (true, coarse[index]), strict=True):
                scatter.add(values)

    def _share_of_shape(self) -> float:
        """If the motion is of the grid's own making, as a standing kink's is: its size over the field's."""
        own, theirs = (sum(pair[side].squares for pair in self._motions.values()) for side in (0, 1))
        shape = sum(
            fine.count * fine.mean.size * float(fine.mean.var()) for fine, _ in self._motions.values()
        )
        artefact = own < _STILL**2 * shape and theirs > own * self._ratio**self._order
        return math.sqrt(own / shape) if artefact else 1.0

    def found(self) -> dict[str, Any]:
        """The fine grid's `error` at the worst time and its `motion_error`, from the runs' `difference`."""
        share, growth = self._share_of_shape(), self._ratio**self._order - 1
        worst, whole = (share * error for error in self._comparison.errors())
        errors = {"error": finite(worst / growth), "motion_error": finite(whole / growth)}
        return errors | {
            "difference": finite(worst) or 0.0,
            "order": self._order,
            "measure": "motion" if share == 1 else "field",
        }
