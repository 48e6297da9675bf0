"""Learning the reduced stiffness from snapshots, with the rest of the equation known.

With F what the known terms leave of -q'', the symmetric K that minimises |K Q + b - F| solves the Lyapunov
equation K QQᵀ + QQᵀ K = F Qᵀ + Q Fᵀ. It needs only sums over the snapshots, and those of a smaller rank are
their leading slices. Any symmetric K gives a conserving model. b is the pull of the mean, if there is one.

Differences magnify noise. The equation is linear in K, so it holds just as well for Q and F averaged over a
window of time. There are sums for several windows, and the fit takes the narrowest that tames the noise.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from liftrom.arrays import Array, Point, spans
from liftrom.bases.blocking import Blocking
from liftrom.equations.system import STATE_BASIS, TIME, System, Term
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced import ReducedModel, moment_name
from liftrom.spaces.forms import STIFFNESS
from liftrom.symbolic.evaluation import evaluate

REACH = 4
"""The differences, of eighth order, are not taken for so many snapshots at either end of a run."""
_SECOND = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040
_FIRST = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_WINDOWS = (0, 3, 6, 12, 24, 48)
"""A window has so many snapshots on either side, but at most an eighth of a run."""
_GOOD_FIT = 0.02


def stiffness_term(system: System) -> Term | None:
    """The term that is to be learnt, or None if the system has several fields, a density or no plain K."""
    terms = [
        term for term in system.rates[system.pairs[0].momentum] if term.form.kind in ("stiffness", "tie")
    ]
    plain = len(system.pairs) == len(system.velocities) == len(terms) == 1 and terms[0].form == STIFFNESS
    return terms[0] if plain and not system.inertia else None


def _difference(weights: Array, q: Array) -> Array:
    return np.lib.stride_tricks.sliding_window_view(q, len(weights), axis=0) @ weights


def _window_sums(known: Array, left: Array, acceleration: Array, reach: int) -> dict[str, Array]:
    bump = (1 - (np.arange(-reach, reach + 1) / (reach + 1)) ** 2) ** 4
    known, left, acceleration = (_difference(bump / bump.sum(), x) for x in (known, left, acceleration))
    squares = np.square([left, acceleration]).sum(axis=1)
    return {"gram": known.T @ known, "cross": known.T @ left, "squares": squares}


def _gradient(model: ReducedModel, q: Array, times: Array, point: Point, rows: slice) -> Array:
    """The gradient of the potential on these rows' sites, (times, modes), at `times` of shape (times, 1)."""
    gradient, position = np.zeros_like(q), model.system.pairs[0].position
    for part in model.system.forces:
        sites = model.sites(part, rows)
        for some in spans(len(q), max(1, 2**20 // max(1, len(sites.weights)))):
            values = {**point, **sites.places, TIME: times[some]}
            pulls = part.energy_and_gradient(
                sites.weights, sites.rows, {position: q[some]}, values, sites.offsets
            )
            gradient[some] += pulls[1][position]
    return gradient


def learning_sums(
    model: ReducedModel, runs: Iterable[tuple[Point, Array, Array]], blocking: Blocking
) -> dict[str, Array]:
    """The sums for each window, from each run's point, times and coordinates. Their row 0 is for b."""
    (pair,), learnt = model.system.pairs, stiffness_term(model.system)
    assert learnt
    sums: dict[str, Array] = {}
    for point, times, whole in runs:
        operators, spacing = Operators(model, [point]), (times[-1] - times[0]) / (len(times) - 1)
        q, inner = whole[REACH:-REACH], times[REACH:-REACH, None]
        fields = {pair.position: q, pair.momentum: _difference(_FIRST, whole) / spacing}
        acceleration = _difference(_SECOND, whole) / spacing**2
        left = -acceleration - sum(blocking.map(partial(_gradient, model, q, inner, point), blocking.blocks))
        for piece in operators.rate(pair.momentum):
            if piece.term != learnt:
                left += fields[piece.fields[0]] @ piece.value[0].T if piece.fields else piece.value[0]
        for drive in operators.drives():
            places = dict(zip(drive.function.inputs, drive.places, strict=True))
            left += (
                evaluate(drive.function.outputs[0], {**point, **places, TIME: inner}) @ drive.operator[0].T
            )
        known = -operators.coefficient(learnt.coefficient) * np.hstack([np.ones_like(inner), q])
        parts = [_window_sums(known, left, acceleration, min(reach, len(q) // 8)) for reach in _WINDOWS]
        sums = {name: sums.get(name, 0) + np.array([part[name] for part in parts]) for name in parts[0]}
    return sums


def _fit_window(sums: Mapping[str, Array], rank: int, affine: bool) -> tuple[Array, Array, float]:
    """Where modes barely move, K is drawn towards the stiffest that the data show.

    That goes as far as the residual leaves it in doubt. No eigenvalue is left negative.
    """
    whole, crossed, (left, acceleration) = (
        sums["gram"],
        sums["cross"][:, :rank],
        sums["squares"][:, :rank].sum(axis=1),
    )
    mean_q, mean_f = affine * whole[0, 1 : rank + 1] / whole[0, 0], affine * crossed[0] / whole[0, 0]
    gram = whole[1 : rank + 1, 1 : rank + 1] - whole[0, 0] * np.outer(mean_q, mean_q)
    cross, left = (
        crossed[1 : rank + 1] - whole[0, 0] * np.outer(mean_q, mean_f),
        left - whole[0, 0] * mean_f @ mean_f,
    )
    spreads, turn = np.linalg.eigh(gram)
    spreads, symmetric = np.maximum(spreads, 0), turn.T @ (cross + cross.T) @ turn

    def solved(doubt: float, prior: float) -> tuple[Array, float]:
        turned = (symmetric + 2 * doubt * prior * np.eye(rank)) / (spreads[:, None] + spreads + 2 * doubt)
        values, vectors = np.linalg.eigh(turn @ turned @ turn.T)
        stiffness = vectors * np.maximum(values, 0) @ vectors.T
        residual = left - 2 * np.vdot(stiffness, cross) + np.vdot(stiffness @ gram, stiffness)
        return (stiffness + stiffness.T) / 2, max(float(residual), 0.0)

    floor = 1e-15 * spreads[-1] or 1.0
    moving = spreads > 1e-8 * spreads[-1]
    stiffest = float(np.max(symmetric.diagonal()[moving] / (2 * spreads[moving]), initial=0))
    noise = solved(floor, stiffest)[1] / rank
    stiffness, residual = solved(max(floor, noise / (stiffest or np.inf) ** 2 / 100), stiffest)
    return stiffness, mean_f - stiffness @ mean_q, float(np.sqrt(residual / (acceleration or 1)))


def fit(sums: Mapping[str, Array], rank: int, affine: bool) -> tuple[Array, Array, float]:
    """K, b, and the misfit: the residual's norm over that of the acceleration.

    A wider window removes noise, but hardly the misfit of a wrong potential or too small a rank.
    """
    fits = [_fit_window({name: sums[name][n] for name in sums}, rank, affine) for n in range(len(_WINDOWS))]
    enough = max(_GOOD_FIT, 3 * min(misfit for *_, misfit in fits))
    return next((each for each in fits if each[2] <= enough), fits[0])


def with_learnt_stiffness(model: ReducedModel, sums: Mapping[str, Array]) -> ReducedModel:
    mean = model.system.fields[model.system.pairs[0].position].mean
    stiffness, pull, _ = fit(sums, model.rank, affine=bool(mean))
    moments = {moment_name(STIFFNESS, [STATE_BASIS] * 2): stiffness}
    if mean:  # The mean's own energy is a constant that no motion shows.
        moments |= {
            moment_name(STIFFNESS, [mean, STATE_BASIS]): pull[None],
            moment_name(STIFFNESS, [mean] * 2): np.zeros((1, 1)),
        }
    return replace(model, moments={**model.moments, **moments})
