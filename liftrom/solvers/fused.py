"""Leapfrog's fused pass over a stencil: the layout of the fields with their ghosts, and the first step."""

import math
from itertools import product
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.leapfrog_grid import LeapfrogGrid, close, leap
from liftrom.solvers.derivation import parameters_of
from liftrom.solvers.scheme import FullRun, negligible
from liftrom.solvers.stencil import Stencil
from liftrom.spaces.grid import sides_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in

_NEAR_CACHE, _FAR_CACHE = 100_000, 400_000
"""The doubles that a recent processor holds at its second level or close by, and at its third."""
_LEAST_BLOCK, _MOST_DEPTH, _STRIP = 8000, 32, 384


def _blocking(slabs: int, slab: int, arrays: int, reach: int) -> tuple[int, int]:
    """How many slabs to advance at once, and through how many steps."""
    block = -(-_LEAST_BLOCK // slab)
    if slabs * slab * arrays > _NEAR_CACHE:
        for cache in (_NEAR_CACHE, _FAR_CACHE):
            if (
                depth := min((cache // (slab * arrays) - block) // reach - 2, _MOST_DEPTH, slabs // reach)
            ) >= 4:
                return block, depth
    return slabs, 1


class Fused:
    """A stepper that holds q at two steps, the later of which lies one beyond the last step saved."""

    def __init__(self, stencil: Stencil, run: FullRun, state: Array) -> None:
        self.stencil, self.step, grid = stencil, run.first_step, stencil.grid
        (function, constants), fields = stencil.update, len(stencil.positions)
        self.reach = reach = grid.order // 2
        inner = [points + 2 * reach for points in grid.shape[1:]]
        inner[-1:] = map(padded, inner[-1:])
        slab = math.prod(inner)
        self.shape, self.origin = (grid.shape[0], *inner), padded(reach * slab) + LANES
        stride = padded(self.origin + (grid.shape[0] + reach) * slab) + LANES
        varying = [name for name in function.inputs if name in constants]
        point = stencil.scalars(run)
        parameters, clock = parameters_of(function, constants, point)
        block, depth = _blocking(grid.shape[0], slab, 2 * fields + len(varying), reach)
        ghosts, ends = self._ghosts(stride)
        self.grid = LeapfrogGrid(
            levels=aligned_zeros(2, fields, stride),
            constants=aligned_zeros(len(varying), stride),
            origin=self.origin,
            slabs=grid.shape[0],
            slab=slab,
            row=inner[-1] if inner else 0,
            lines=(reach + np.arange(grid.shape[1])) * inner[1] + reach
            if len(inner) == 2
            else np.array([reach * len(inner)]),
            length=grid.shape[-1] if inner else 1,
            reach=reach,
            ghosts=ghosts,
            ends=ends,
            function=function.address,
            parameters=parameters,
            clock=clock,
            block=block,
            strip=_STRIP * (reach > 2 and slab > 2 * _STRIP),
            depth=depth,
            start=run.start,
            dt=run.dt,
            floor=negligible(state),
        )
        self._start(run, point, state, [constants[name] for name in varying])

    def _nodes(self, flat: Array) -> Array:
        """A view of (fields, stride), as (fields, *grid.shape)."""
        boxes = flat[:, self.origin : self.origin + math.prod(self.shape)].reshape(len(flat), *self.shape)
        return boxes[
            :, :, *(slice(self.reach, points + self.reach) for points in self.stencil.grid.shape[1:])
        ]

    def _ghosts(self, stride: int) -> tuple[Indices, Indices]:
        """The tables of the ghosts within a slab, and of the ghost slabs."""
        grid, reach = self.stencil.grid, self.reach
        places, ghosts, ends = np.arange(math.prod(self.shape[1:])).reshape(self.shape[1:]), [], []
        inside: list[Any] = [slice(reach, points + reach) for points in grid.shape[1:]]
        for (field, position), (number, axis) in product(
            enumerate(self.stencil.positions), enumerate(grid.axes)
        ):
            beyond = np.r_[-reach:0, axis.points : axis.points + reach]
            nodes, factors = axis.sources(beyond, sides_of(self.stencil.dirichlet[position], number))
            for ghost, node, factor in zip(beyond, nodes, factors.astype(int), strict=True):
                if number == 0:
                    ends += [(field * stride, ghost, node, factor)] if factor else []
                    continue
                pair = [
                    np.ravel(places[*inside[: number - 1], index + reach, *inside[number:]]) + field * stride
                    for index in (ghost, node)
                ]
                ghosts += [(*both, factor) for both in zip(*pair, strict=True)]
        return np.array(ghosts, np.int64).reshape(-1, 3), np.array(ends, np.int64).reshape(-1, 4)

    def _start(self, run: FullRun, point: Point, state: Array, varying: list[Expr]) -> None:
        """A leap from rest moves q by dt² f / (1 + R dt/2), from which the first step follows."""
        s, stencil, h = self.grid, self.stencil, run.dt / 2
        now, later = (self._nodes(s.levels[(self.step + ahead) % 2]) for ahead in (0, 1))
        q, p = state.reshape(2, *now.shape)
        for slabs, values in stencil.blocks(point) if varying else ():
            for constant, value in zip(self._nodes(s.constants), varying, strict=True):
                constant[slabs] = evaluate(value, values)
        now[:] = later[:] = q
        close(s, self.step, True)
        damped = any(names_in(own) & stencil.arrays.keys() for own in stencil.dampings if own)
        for slabs, values in stencil.blocks(run.point, arrays=damped):
            for field, damping in enumerate(stencil.dampings):
                at, loss = (field, slabs), h * evaluate(damping, values) if damping else 0.0
                moved = later[at]  # In place, since fresh memory costs as much as some steps.
                moved -= q[at]
                moved *= (1 + loss) / 2
                moved += q[at]
                moved += p[at] * (run.dt * (1 - loss))
        close(s, self.step + 1, False)

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        self.step = leap(self.grid, self.step, stop, every, out, shift)
        return self.step
