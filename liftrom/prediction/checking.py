"""A prediction against a run of the full model, which is not kept."""

import math

import numpy as np

from liftrom.arrays import Point
from liftrom.bases.scatter import Scatter
from liftrom.prediction.batches import Request
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.spaces.space import ALL, InnerProduct


def true_motion_error(request: Request, point: Point) -> float:
    """Of the worst of the judged fields: NaN if all are at rest, and infinite if the prediction diverged."""
    equation, space, model = request.equation, request.model.space, request.model.in_memory()
    states, inner = request.run([point])[0].states, InnerProduct(space, "mass")
    start = request.starts[request.start_number(point)].state(space, point)
    names = [name for parts in equation.judged.values() for name in parts]
    errors, motions, done = dict.fromkeys(names, 0.0), {name: Scatter() for name in names}, 0
    for chunk in solve_in_chunks(
        equation, space, point, request.timeline, start, max(1, 2**20 // space.size)
    ):
        times, done = slice(done, done + chunk.shape[1]), done + chunk.shape[1]
        for name in names:
            full = chunk[equation.fields.index(name)]
            reduced = states[name][0, times] @ model.modes(name, ALL).T + model.mean(name, ALL)
            errors[name] += float((inner.to_euclidean(reduced - full, ALL) ** 2).sum())
            motions[name].add(inner.to_euclidean(full.copy(), ALL))
    found = [
        math.sqrt(np.nan_to_num(sum(errors[name] for name in parts), nan=math.inf, posinf=math.inf) / motion)
        for parts in equation.judged.values()
        if (motion := sum(motions[name].squares for name in parts))
        > 1e-24 * sum(motions[name].whole for name in parts)
    ]
    return max(found, default=math.nan)
