"""The energies of a reduced trajectory. Fields are (points, times, size), and results (points, times)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array, Indices, spans
from liftrom.equations.system import TIME, System, Term
from liftrom.kernels.cubature_slots import AUXILIARY, LAST_SUPPLIED, SUPPLIED
from liftrom.reduction.operators import Operators, Piece
from liftrom.reduction.trajectories import Fields, Trajectories, times_rows
from liftrom.reduction.windows import has_windows
from liftrom.solvers.timeline import Timeline
from liftrom.symbolic.evaluation import evaluate

_TILE_ENTRIES = 2**16
"""The entries of a field that are reconstructed at a time, so that they stay in the cache."""
States = Mapping[str, Array]


def _zeros(states: States) -> Array:
    return np.zeros(next(iter(states.values())).shape[:2])


def _sum(pieces: Iterable[Piece], states: States, degrees: tuple[int, ...] = (0, 1, 2)) -> Array:
    """The energy of those pieces that have one of these numbers of fields."""
    total = _zeros(states)
    for piece in pieces:
        if len(piece.fields) not in degrees:
            continue
        if not piece.fields:
            value = piece.moment[:, None]
        elif len(piece.fields) == 1:
            value = (states[piece.fields[0]] @ piece.moment[..., None])[..., 0]
        else:
            left, right = (states[name] for name in piece.fields)
            value = np.einsum(
                "ptk,ptk->pt", left if piece.term.form.kind == "mass" else left @ piece.moment, right
            )
        total += piece.coefficient[:, None] * value
    return total


def _motion_terms(system: System) -> list[Term]:
    pairs = (term for term in system.energy if len(term.fields) == 2 and not term.timed)
    return [
        term for term in pairs if term.form.kind != "weights" or term.fields[0] in system.velocities.values()
    ]


def _about_mean(values: Array, centred: bool) -> Array:
    """The values, about their mean in time if they are `centred`. They are 0 once a run has diverged."""
    if (finite := np.isfinite(values[..., :1])).all():
        return values - values.sum(axis=1, keepdims=True) / values.shape[1] if centred else values
    values = np.where(finite, values, 0)
    mean = values.sum(axis=1, keepdims=True) / np.maximum(finite.sum(axis=1, keepdims=True), 1)
    return np.asarray(finite * (values - centred * mean))


def motion_energy(operators: Operators, run: Trajectories, times: Indices) -> Array:
    """Each point's largest energy, at these times, in its velocities and in the gradients about its mean.

    Unlike the energy itself, it does not change with a constant in the potential, or a standing kink.
    """
    model, turns, moving = operators.model, run.rotations, Fields()
    total, velocities = np.zeros((operators.count, len(times))), model.system.velocities.values()
    for term in model.prepared.get("terms of the motion", lambda: _motion_terms(model.system)):
        for name in (name for name in term.fields if name not in moving):
            moving[name] = _about_mean(run.sampled(name, times), name not in velocities)
        own, plain = {name: moving[name] for name in term.fields}, term.form.kind == "mass"
        if not plain or len(own) > 1:  # A rotation changes no sum of squares.
            own = {n: times_rows(values, turns[n]) if n in turns else values for n, values in own.items()}
        left, right = own[term.fields[0]], own[term.fields[1]]
        if not plain:
            moment = operators.moment(term.form, tuple(model.system.fields[n].basis for n in term.fields))
            left = left @ moment if len(moment) > 1 else times_rows(left, moment[0].T)
        total += operators.coefficient(term.coefficient)[:, None] * np.vecdot(left, right)
    return np.asarray(abs(total).max(axis=1))


def _settings(operators: Operators, times: Array) -> dict[str, Array]:
    return {name: values[:, None] for name, values in operators.columns.items()} | {TIME: times[None]}


def potential_energy(operators: Operators, states: States, times: Array) -> Array:
    """The potential energy of the reconstructed state, on all sites."""
    model, shape = operators.model, _zeros(states).shape
    flat = {name: state.reshape(-1, state.shape[-1]) for name, state in states.items()}
    total, settings, at_once = (
        np.zeros(np.prod(shape)),
        _settings(operators, times),
        min(int(np.prod(shape)), 128),
    )
    for part in model.system.potential:
        for rows in model.blocks:
            block = model.sites(part, rows)
            density = block.function(part.energy)
            parameters = np.empty((*shape, len(density.parameters)))
            for index, name in enumerate(density.parameters):
                parameters[..., index] = settings[name]
            parameters = parameters.reshape(len(total), -1)
            for sites in (block[tile] for tile in spans(len(block.weights), _TILE_ENTRIES // at_once)):
                for some in spans(len(total), at_once):
                    values = sites.inputs(part, {name: state[some] for name, state in flat.items()})
                    total[some] += density.weighted_sums(values, parameters[some], sites.weights)
    return total.reshape(shape)


def _end_energy(operators: Operators, states: States, times: Array) -> Array:
    model, total, settings = operators.model, _zeros(states), _settings(operators, times)
    for term in model.system.end_energy:
        for rows in model.blocks:
            spread, places = term.form.spread(model.space, rows)
            for some in spans(spread.shape[1], max(1, 16 * _TILE_ENTRIES // total.size)):
                own, read = {name: values[some] for name, values in places.items()}, spread[:, some].T
                values = term.form.values(model.space, own, {n: v[..., None] for n, v in settings.items()})
                read_there: Array = read.sum(axis=1)
                for name in term.fields:  # A load has one field at most.
                    read_there = states[name] @ (read @ model.modes(name, rows)).T + read @ model.mean(
                        name, rows
                    )
                total += evaluate(term.coefficient, settings) * (values * read_there).sum(axis=-1)
    return total


@np.errstate(all="ignore")
def lifted_balance(operators: Operators, run: Trajectories, timeline: Timeline) -> Array | None:
    """The lifted energy less what was supplied. Its constant terms would only add round-off."""
    system, held = operators.model.system, run.staggered_state
    if system.lifted_energy is None and not system.scalar_lifted:
        return None
    pieces = [
        *operators.pieces([*system.energy, *(system.lifted_energy or ())]),
        # Each window has an expansion of its own, whose energy is in the ledger.
        *(() if has_windows(operators.model.samples) else operators.expansion_energy()),
    ]
    balance = -run.energy_ledger[..., SUPPLIED] + (
        run.energy_ledger[..., AUXILIARY] if system.scalar_lifted else 0
    )
    if timeline.staggered:  # Quadratic terms in the positions take one factor from either whole step.
        moves = {
            position: timeline.step / 2 * held[velocity] for position, velocity in system.velocities.items()
        }
        held = held | {position: held[position] + move for position, move in moves.items()}
        balance -= _sum([piece for piece in pieces if set(piece.fields) <= set(moves)], moves, (2,))
    return balance + _sum(pieces, held, (1, 2))


@np.errstate(all="ignore")
def energy_gap(operators: Operators, run: Trajectories, timeline: Timeline, times: Indices) -> Array:
    """For each point, how far the lifted potential strays from the true one, over the energy of the motion.

    It is taken at these saved `times`. Cubature's true one is that on its sites, at every step. The gap is
    NaN for a model that is not lifted, and infinite where the run diverged or the potential has no value.
    """
    system = operators.model.system
    if system.scalar_lifted:
        gap = run.gap
    elif system.lifted_energy is not None:
        lifted = _sum(operators.pieces(system.lifted_energy), states := run.at(times).states)
        gap = abs(potential_energy(operators, states, timeline.times[times]) - lifted).max(axis=1)
    else:
        return np.full(operators.count, np.nan)
    gap = np.where(gap == 0, 0, gap / motion_energy(operators, run, times))
    return np.where(np.isnan(run.diverged_at) & ~np.isnan(gap), gap, np.inf)


@dataclass(frozen=True)
class Energies:
    """The energies of some runs, each over (points, times)."""

    true: Array
    """The energy of the reconstructed state."""
    supplied: Array
    """The work done on the field so far, less what was dissipated."""
    lifted: Array | None
    lifted_change: Array | None
    """The lifted energy's change since the start, less what was supplied."""
    motion: Array
    """The energy of the motion, for each point."""


@np.errstate(all="ignore")
def energies(operators: Operators, run: Trajectories, timeline: Timeline) -> Energies:
    system, states, times = operators.model.system, run.states, timeline.times
    ends, potential = _end_energy(operators, states, times), potential_energy(operators, states, times)
    true = _sum(operators.pieces(system.energy), states) + potential + ends
    supplied = (
        run.energy_ledger[..., SUPPLIED]
        - timeline.staggered * run.energy_ledger[..., LAST_SUPPLIED] / 2
        + ends
    )
    supplied, lifted, change = supplied - supplied[:, :1], None, None
    if (balance := lifted_balance(operators, run, timeline)) is not None:
        change, start = balance - balance[:, :1], true[:, :1]
        if system.lifted_energy is not None:
            start = (
                start
                - potential[:, :1]
                + _sum(operators.pieces(system.lifted_energy), run.at(slice(1)).states)
            )
        lifted = start + change + supplied
    return Energies(true, supplied, lifted, change, motion_energy(operators, run, np.arange(len(times))))
