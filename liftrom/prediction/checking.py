"""One run against a truer one, chunk by chunk, so that neither is kept."""

import math

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.bases.scatter import Scatter
from liftrom.equations.statement import Equation
from liftrom.prediction.batches import Request
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.spaces.space import ALL, InnerProduct, Space
from liftrom.yardsticks import AT_REST


class Comparison:
    def __init__(self, equation: Equation, space: Space) -> None:
        self._judged, self._inner = equation.judged.values(), InnerProduct(space, "mass")
        self.fields = {name: equation.fields.index(name) for parts in self._judged for name in parts}
        """Those that count, and their places in a chunk."""
        self._errors = {name: list[float]() for name in self.fields}
        self._motions = {name: Scatter() for name in self.fields}

    def add(self, name: str, found: Array, true: Array) -> None:
        """The next (times, nodes) of one field."""
        distance = self._inner.to_euclidean(found - true, ALL)
        self._errors[name] += np.einsum("tn,tn->t", distance, distance).tolist()
        self._motions[name].add(self._inner.to_euclidean(true.copy(), ALL))

    def errors(self) -> tuple[float, float]:
        """At the worst time and over all, relative to the motion, for the worst field. NaN at rest."""
        shares = []
        for parts in self._judged:
            motion, whole = np.sum(
                [(self._motions[n].squares, self._motions[n].whole) for n in parts], axis=0
            )
            if motion > AT_REST**2 * whole:
                squares = np.sum([self._errors[name] for name in parts], axis=0)
                shares.append(np.where(np.isnan(squares), np.inf, squares) * len(squares) / motion)
        return (
            (math.sqrt(np.max(shares)), math.sqrt(np.mean(shares, axis=1).max()))
            if shares
            else (math.nan, math.nan)
        )


def true_motion_error(request: Request, point: Point) -> float:
    """Of a prediction, from a run of the full model. It is infinite if the prediction diverged."""
    equation, space, model = request.equation, request.model.space, request.model.in_memory()
    states, comparison, done = request.run([point])[0].states, Comparison(equation, space), 0
    start = request.starts[request.start_number(point)].state(space, point)
    for chunk in solve_in_chunks(
        equation, space, point, request.timeline, start, max(1, 2**20 // space.size)
    ):
        times, done = slice(done, done + chunk.shape[1]), done + chunk.shape[1]
        for name, index in comparison.fields.items():
            comparison.add(
                name, states[name][0, times] @ model.modes(name, ALL).T + model.mean(name, ALL), chunk[index]
            )
    return comparison.errors()[1]
