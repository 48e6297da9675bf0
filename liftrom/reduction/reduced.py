"""A system projected on its bases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from liftrom.arrays import Array, Point, Sliceable
from liftrom.bases.blocking import sparse_times
from liftrom.bases.snapshots import lift, places_for
from liftrom.equations.system import Local, System, norm_of
from liftrom.reduction.sites import Choice, Sites
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import END_MARKS, edges
from liftrom.spaces.space import ALL, InnerProduct, Space, row_blocks
from liftrom.symbolic.expressions import names_in


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """Bases and moments may belong to a larger rank: both are nested, and are sliced as they are used."""

    system: System
    space: Space
    bases: Mapping[str, Sliceable]
    """With the means, as bases of one mode."""
    moments: Mapping[str, Array]
    rank: int
    samples: Mapping[str, Array] = field(default_factory=dict)
    """What the method chose from the snapshots."""
    deim_points: int | None = None
    choices: tuple[Choice, ...] | None = None
    """For each part of the forces. Without them, all sites count."""

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        return row_blocks(self.space)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The modes in use of each basis."""
        wanted = self.system.basis_sizes(self.rank, 2 * self.rank)
        return {name: min(wanted.get(name, 1), basis.shape[1]) for name, basis in self.bases.items()}

    def size(self, field: str) -> int:
        return self.sizes[self.system.fields[field].basis]

    def modes(self, field: str, rows: slice) -> Array:
        return self.bases[self.system.fields[field].basis][rows, : self.size(field)]

    def mean(self, field: str, rows: slice) -> Array:
        name = self.system.fields[field].mean
        return self.bases[name][rows, 0] if name else np.zeros(len(range(self.space.size)[rows]))

    @cached_property
    def mean_norms(self) -> dict[str, float]:
        """Of each field's mean, squared."""
        means = self.system.means
        sums = {
            n: sum(self.space.weights(rows) @ self.mean(n, rows) ** 2 for rows in self.blocks) for n in means
        }
        return dict.fromkeys(self.system.fields, 0.0) | {name: float(square) for name, square in sums.items()}

    def in_memory(self) -> Self:
        """With its bases read, all cut to its rank, and nothing that points into a store."""
        bases = {name: basis[ALL, : self.sizes[name]] for name, basis in self.bases.items()}
        moments = {name: self._cut(moment, name.split("-")[1:]) for name, moment in self.moments.items()}
        space = (
            self.space
            if isinstance(self.space, Grid)
            else Mesh(*(getattr(self.space, f.name) for f in fields(Mesh)))
        )
        return replace(self, space=space, bases=bases, moments=moments)

    def _cut(self, moment: Array, bases: Sequence[str]) -> Array:
        return moment[tuple(slice(self.sizes[basis]) for basis in bases)]

    def moment(self, form: Form, bases: Sequence[str], moments: Mapping[str, Array] | None = None) -> Array:
        """The form, with an axis for each basis."""
        if form.kind == "mass":
            return np.eye(self.rank)
        moment = (moments or self.moments)[moment_name(form, bases)]
        order = np.argsort(np.argsort(bases, kind="stable"))
        return self._cut(moment.transpose([*order, *range(len(bases), moment.ndim)]), bases)

    def sites(self, part: Local, rows: slice) -> Sites:
        """All that belong to these nodes."""
        if part.on_edges:
            found = edges(self.space, rows)
            numbers = np.arange(len(found.weights)) + rows.start - int(found.places[END_MARKS[0]][:1].sum())
            weights, places = found.weights, found.places
        else:
            numbers, weights = np.arange(rows.start, rows.stop), self.space.weights(rows)
            places = places_for(self.space, rows, part.energy)
        read = dict[tuple[str, bool], Array]()

        def values(basis: str | None, slope: bool) -> Array:
            if basis is None:
                return np.zeros((len(numbers), 1))
            if (basis, slope) not in read:
                whole = self.bases[basis]
                taken = (
                    sparse_times(found.slopes if slope else found.values, whole, self.blocks)
                    if part.on_edges
                    else whole[rows]
                )
                read[basis, slope] = taken[:, : self.sizes[basis]]
            return read[basis, slope]

        own_of = {name: (self.system.fields[r.field], r.slope) for name, r in part.readings.items()}
        return Sites(
            numbers,
            np.asarray(weights, dtype=float),
            {name: where for name, where in places.items() if name in names_in(part.energy)},
            {name: values(own.basis, slope) for name, (own, slope) in own_of.items()},
            {name: values(own.mean, slope)[:, 0] for name, (own, slope) in own_of.items()},
        )

    def sites_at(self, part: Local, choice: Choice) -> Sites:
        """In the order of the choice. Only the blocks that hold them are read."""
        nodes, parts = np.maximum(choice.numbers, 0), []
        for rows in [r for r in self.blocks if ((r.start <= nodes) & (nodes < r.stop)).any()] or self.blocks[
            :1
        ]:
            block = self.sites(part, rows)
            parts.append(block[np.flatnonzero(np.isin(block.numbers, choice.numbers))])
        joined = Sites.joined(parts)
        return replace(joined[np.searchsorted(joined.numbers, choice.numbers)], weights=choice.weights)

    @cached_property
    def chosen_sites(self) -> tuple[Sites, ...]:
        return tuple(map(self.sites_at, self.system.forces, self.choices or ()))

    def force_sites(self) -> Iterator[tuple[Local, Sites]]:
        if self.choices is not None:
            yield from zip(self.system.forces, self.chosen_sites, strict=True)
        else:
            yield from ((part, self.sites(part, rows)) for part in self.system.forces for rows in self.blocks)

    def reduce(
        self,
        names: Sequence[str],
        states: Sequence[Sliceable],
        points: Sequence[Point],
        only: Sequence[str] = (),
    ) -> dict[str, Array]:
        """Lift and project full states, each (names, nodes), for some fields or all.

        Each is (points, size + 1): the coordinates, and then the norm of what the basis misses.
        """
        reduced: dict[str, Array] = {
            name: np.zeros((len(points), self.size(name) + 1)) for name in only or self.system.rates
        }
        for rows in self.blocks:
            places = places_for(self.space, rows, *(self.system.fields[name].value for name in reduced))
            full = [dict(zip(names, state[:, rows], strict=True)) | places for state in states]
            for basis, own in self.system.bases.items():
                if wanted := [name for name in own if name in reduced]:
                    inner, modes = InnerProduct(self.space, norm_of(basis)), self.modes(own[0], rows)
                for name in wanted:
                    value = self.system.fields[name].value
                    lifted = np.stack([lift(value, *pair) for pair in zip(full, points, strict=True)])
                    lifted -= self.mean(name, rows)
                    weighted = inner.weighted(lifted, rows)
                    reduced[name][:, :-1] += weighted @ modes
                    reduced[name][:, -1] += np.einsum("pn,pn->p", weighted, lifted)
        for values in reduced.values():
            values[:, -1] = np.sqrt(np.maximum(values[:, -1] - (values[:, :-1] ** 2).sum(axis=1), 0))
        return reduced


def moment_name(form: Form, bases: Sequence[str]) -> str:
    """Forms are symmetric, so each is kept once, with its axes in the order of the bases' names."""
    return "-".join([form.name, *sorted(bases)])
