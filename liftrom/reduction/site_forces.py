"""The potential's forces at the sites on some training snapshots, and the choice of sites that match them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from liftrom.arrays import Array, Point, columns_of, spans
from liftrom.bases.cubature import Contributions, choose_sites
from liftrom.equations.system import TIME, Local, Reading
from liftrom.errors import LiftromError
from liftrom.reduction.expansion import at_point, expanded_values, shapes_at
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import ReducedSites

Candidates = list[ReducedSites]
"""Some sites of each part of the forces."""


def over_frequency(stiffness: Array, states: Array) -> Array:
    """The matrix that divides each mode's force by that mode's frequency.

    Otherwise stiff modes, which a force barely moves, would take all the sites. The mean square frequency of
    the states' own motion is added to each, so that a mode without stiffness does not take them either.
    """
    squares, modes = np.linalg.eigh(stiffness)
    shares = (states @ modes).var(axis=0)
    squares = abs(squares) + abs(squares) @ shares / (shares.sum() or 1)
    return modes / np.sqrt(squares) @ modes.T if squares.all() else np.eye(len(modes))


@dataclass(frozen=True)
class SiteForces:
    """Some of the training snapshots, on which the forces are matched."""

    model: ReducedModel
    states: Mapping[str, Array]
    """The coordinates of each field that the forces read, (snapshots, rank)."""
    runs: tuple[tuple[Point, slice], ...]
    """Each run's parameters, and which of the snapshots are its own."""
    times: Array
    reference: Point
    """The parameters and the time about which the potential is expanded."""
    expanded: frozenset[int] = frozenset()
    """The parts whose sites carry only the remainder of their expansion."""
    mode_weights: Mapping[str, Array] = field(default_factory=dict)
    """For each field, the matrix that its reduced force is multiplied by before it is matched."""

    @classmethod
    def drawn(
        cls,
        model: ReducedModel,
        states: Mapping[str, Array],
        runs: Sequence[tuple[Point, Array]],
        most: int,
        seed: int,
    ) -> Self:
        """At most so many snapshots, spread over the runs, each of which has its point and its times."""
        times = np.concatenate([own for _, own in runs])
        jitter = np.random.default_rng(seed).random(most)  # An even stride could follow a period.
        picked = np.unique(((np.arange(most) + jitter) * len(times) / most).astype(int))
        picked = picked if len(times) > most else np.arange(len(times))
        ends = np.searchsorted(picked, np.cumsum([0, *(len(own) for _, own in runs)])).tolist()
        own = tuple(
            (point, slice(a, b)) for (point, _), a, b in zip(runs, ends, ends[1:], strict=False) if a < b
        )
        columns = {**columns_of([point for point, _ in runs]), TIME: times}
        reference = {name: float(values.mean()) for name, values in columns.items()}
        return cls(model, {n: state[picked] for n, state in states.items()}, own, times[picked], reference)

    def values(self, number: int, sites: ReducedSites) -> Array:
        """One part's derivatives, its density and, if it has one, its rate: (outputs, snapshots, sites)."""
        part = self.model.system.forces[number]
        function = sites.function(*part.derivatives, part.energy, *part.time_derivative)
        found = np.empty((len(function.outputs), len(self.times), len(sites.weights)))
        shapes = shapes_at(part, sites, self.reference) if number in self.expanded else None
        for point, run in self.runs:
            shape = at_point(shapes, point) if shapes else None
            for span in spans(run.stop - run.start, 1 if part.timed else 32):
                some = slice(run.start + span.start, run.start + span.stop)
                inputs = sites.inputs(part, {name: state[some] for name, state in self.states.items()})
                found[:, some] = function(inputs, {**point, TIME: self.times[some.start]})
                if shape is not None:
                    found[: len(shape) + 1, some] -= expanded_values(shape, sites, inputs)
        if not np.isfinite(found.sum()):
            raise _not_finite(part, self.model.rank)
        return found

    def contributions(self, candidates: Candidates) -> list[Contributions]:
        """What each candidate adds to each field's reduced force and, in a potential in t, to the power."""
        parts, ends = self.model.system.forces, np.cumsum([0, *(len(sites.weights) for sites in candidates)])
        readings = list(dict.fromkeys(reading for part in parts for reading in part.readings.values()))
        found, places = dict[str, Contributions](), dict[Reading, int]()

        def empty(count: int, width: int) -> Contributions:
            return Contributions(
                np.zeros((count, len(self.times), ends[-1])), np.zeros((count, ends[-1], width))
            )

        for name in self.states:
            own = [reading for reading in readings if reading.field == name]
            found[name] = empty(len(own), self.model.rank)
            places |= {reading: place for place, reading in enumerate(own)}
        power = [empty(1, 1)] if any(part.timed for part in parts) else []
        for number, (part, sites) in enumerate(zip(parts, candidates, strict=True)):
            values, some = self.values(number, sites), slice(ends[number], ends[number + 1])
            for (name, reading), force in zip(part.readings.items(), values, strict=False):
                rows, own_field = sites.weights[:, None] * sites.rows[name], found[reading.field]
                own_field.forces[places[reading], :, some] = force
                own_field.rows[places[reading], some] = rows @ self.mode_weights[reading.field]
            if part.timed:
                power[0].forces[0, :, some], power[0].rows[0, some, 0] = values[-1], sites.weights
        return [*found.values(), *power]

    def choose(
        self, candidates: Candidates, count: int, targets: list[Array] | None = None
    ) -> tuple[Candidates, Array, list[Array]]:
        """The best few, their factors, and the totals that they match: by default, the candidates' own."""
        fields = self.contributions(candidates)
        targets = targets or [each.total() for each in fields]
        chosen, factors = choose_sites(fields, targets, count)
        ends = np.cumsum([0, *(len(sites.weights) for sites in candidates)])
        kept = [
            sites[chosen[(a <= chosen) & (chosen < b)] - a]
            for sites, a, b in zip(candidates, ends, ends[1:], strict=False)
        ]
        return kept, factors, targets


def _not_finite(part: Local, rank: int) -> LiftromError:
    text = str(part.energy)
    return LiftromError(
        f"{text if len(text) < 200 else 'The potential'} or its derivative is not finite on the snapshots at "
        f"rank {rank}. Raise the rank, or continue the potential beyond the field's range."
    )
