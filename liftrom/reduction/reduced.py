"""A system projected on its bases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from liftrom.arrays import Array, Point, Sliceable, columns_of, spans
from liftrom.bases.deim import Samples
from liftrom.bases.snapshots import lift
from liftrom.equations.former import STATE_BASIS, System, Term, form_of
from liftrom.kernels.pointwise import Pointwise
from liftrom.reduction.moments import moment_name
from liftrom.spaces.space import ALL, InnerProduct, Space
from liftrom.symbolic.evaluation import evaluate

_TILE_ENTRIES = 2**16
"""Of a reconstructed field, so that it is still in the cache when its energy is summed."""


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """Bases and moments may belong to a larger rank: both are nested, and are sliced as they are used.

    `samples` serves a sampled lifting's field or, with `deim_points`, the nodal rates (spDEIM).
    """

    system: System
    space: Space
    bases: Mapping[str, Sliceable]
    moments: Mapping[str, Array]
    rank: int
    blocks: tuple[slice, ...]
    samples: Samples | None = None
    deim_points: int | None = None

    def size(self, field: str) -> int:
        basis = self.system.fields[field].basis
        return self.system.basis_sizes(self.rank, self.bases[basis].shape[1])[basis]

    def modes(self, field: str, rows: slice) -> Array:
        return self.bases[self.system.fields[field].basis][rows, : self.size(field)]

    def in_memory(self) -> Self:
        """With its bases read, and all cut to its rank."""
        bases = {basis: self.modes(fields[0], ALL) for basis, fields in self.system.bases.items()}
        moments = {
            name: moment[tuple(slice(bases[basis].shape[1]) for basis in name.split("-")[1:])]
            for name, moment in self.moments.items()
        }
        return replace(self, bases=bases, moments=moments)

    def moment(self, form: Any, fields: Sequence[str]) -> Array:
        """The form on the fields' bases, with an axis for each field."""
        if form == "mass":
            return np.eye(self.rank)
        bases = [self.system.fields[field].basis for field in fields]
        moment = self.moments[moment_name(form, bases)].transpose(
            np.argsort(np.argsort(bases, kind="stable"))
        )
        return moment[tuple(slice(self.size(field)) for field in fields)]

    def quadrature(self) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Weights, and the bases at their nodes, for the nodal rates: all nodes, or spDEIM's few."""
        if self.samples and self.deim_points:
            state = self.samples.state[: self.deim_points, : self.rank]
            yield self.samples.quadrature_weights(self.deim_points), {STATE_BASIS: state}
            return
        for rows in self.blocks:
            modes = {basis: self.modes(fields[0], rows) for basis, fields in self.system.bases.items()}
            yield self.space.weights(rows), modes

    def reduce(
        self, names: Sequence[str], states: Sequence[Sliceable], points: Sequence[Point]
    ) -> dict[str, Array]:
        """Lift and project full states, each (names, nodes). Each reduced field is (points, size)."""
        reduced: dict[str, Array] = {
            field: np.zeros((len(points), self.size(field))) for field in self.system.rates
        }
        for rows in self.blocks:
            full = [dict(zip(names, state[:, rows], strict=True)) for state in states]
            for basis, fields in self.system.bases.items():
                if fields[0] in reduced:
                    weighted = InnerProduct(self.space, form_of(basis)).weighted(
                        self.modes(fields[0], rows).T, rows
                    )
                    for field in fields:
                        value = self.system.fields[field].value
                        lifted = [lift(value, *pair) for pair in zip(full, points, strict=True)]
                        reduced[field] += np.stack(lifted) @ weighted.T
        return reduced

    def energies(self, states: Mapping[str, Array], points: Sequence[Point]) -> tuple[Array, Array | None]:
        """The reconstructed state's true energy, and the lifted one. Fields are (points, times, size)."""
        with np.errstate(all="ignore"):
            shared = self._sum(self.system.energy, states, points)
            lifted = self.system.lifted_energy
            true = shared + self._nodal_energy(states, points)
            return true, None if lifted is None else shared + self._sum(lifted, states, points)

    def _sum(self, terms: Sequence[Term], states: Mapping[str, Array], points: Sequence[Point]) -> Array:
        total = np.zeros(next(iter(states.values())).shape[:2])
        for term in terms:
            value = self.moment(term.form, term.fields)
            if term.fields:
                value = states[term.fields[0]] @ value
            if len(term.fields) == 2:
                value = np.einsum("ptk,ptk->pt", value, states[term.fields[1]])
            total += np.reshape(evaluate(term.coefficient, columns_of(points)), (-1, 1)) * value
        return total

    def _nodal_energy(self, states: Mapping[str, Array], points: Sequence[Point]) -> Array:
        fields = self.system.fields_in(self.system.nodal_energy) or (next(iter(self.system.fields)),)
        density, shape = Pointwise(fields, (self.system.nodal_energy,)), states[fields[0]].shape[:2]
        flat = [states[field].reshape(-1, self.size(field)) for field in fields]
        parameters = np.repeat([density.values(point) for point in points], shape[1], axis=0)
        total, bases = np.zeros(len(parameters)), [self.system.fields[field].basis for field in fields]
        at_once = min(len(total), 128)
        for rows in self.blocks:
            modes = {basis: self.modes(self.system.bases[basis][0], rows) for basis in set(bases)}
            weights = np.array(self.space.weights(rows), dtype=float)
            for nodes in spans(len(weights), _TILE_ENTRIES // at_once):
                tiles = {basis: np.ascontiguousarray(part[nodes].T) for basis, part in modes.items()}
                for some in spans(len(total), at_once):
                    values = np.empty((len(fields), some.stop - some.start, nodes.stop - nodes.start))
                    for state, basis, out in zip(flat, bases, values, strict=True):
                        np.matmul(state[some], tiles[basis], out=out)
                    total[some] += density.weighted_sums(values, parameters[some], weights[nodes])
        return total.reshape(shape)
