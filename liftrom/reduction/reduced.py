"""A system projected on its bases."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np

from liftrom.arrays import Array, Point, Sliceable
from liftrom.bases.blocking import sparse_times
from liftrom.bases.snapshots import lift, places_for
from liftrom.equations.system import Local, System, norm_of
from liftrom.reduction.expansion import Expansion, from_samples
from liftrom.reduction.reduced_sites import Choice, ReducedSites
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import Sites
from liftrom.spaces.space import ALL, InnerProduct, Space, owners_of, row_blocks

_T = TypeVar("_T")
_MOST_PREPARED = 256


class Prepared:
    """What is worked out once for a model, and serves all its points. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._known = dict[Hashable, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, ()

    def get(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._known:
            if len(self._known) == _MOST_PREPARED:
                self._known.clear()
            self._known[key] = make()
        return cast(_T, self._known[key])


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A system in its bases. Those and the moments may have a larger rank, and are sliced when used."""

    system: System
    space: Space
    bases: Mapping[str, Sliceable]
    """The bases by name, with the means as bases of one mode."""
    moments: Mapping[str, Array]
    rank: int
    samples: Mapping[str, Array] = field(default_factory=dict)
    """What the method chose from the snapshots."""
    deim_points: int | None = None
    choices: tuple[Choice, ...] | None = None
    """The sites chosen for each part of the forces. Without a choice, all sites count."""

    @cached_property
    def prepared(self) -> Prepared:
        return Prepared()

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
        """The squared norm of each field's mean."""
        means = self.system.means
        sums = {
            n: sum(self.space.weights(rows) @ self.mean(n, rows) ** 2 for rows in self.blocks) for n in means
        }
        return dict.fromkeys(self.system.fields, 0.0) | {name: float(square) for name, square in sums.items()}

    def in_memory(self) -> Self:
        """The model with its bases read, all cut to its rank, and nothing that points into a store."""
        bases = {name: basis[ALL, : self.sizes[name]] for name, basis in self.bases.items()}
        moments = {name: self._cut(moment, name.split("-")[1:]) for name, moment in self.moments.items()}
        space = (
            self.space
            if isinstance(self.space, Grid)
            else Mesh(*(getattr(self.space, f.name) for f in fields(Mesh)))
        )
        return replace(self, space=space, bases=bases, moments=moments)

    def with_samples(self, samples: Mapping[str, Array]) -> Self:
        """The same model with other samples, which must choose the same sites."""
        model = replace(self, samples=samples)
        vars(model)["chosen_sites"] = self.chosen_sites
        return model

    def _cut(self, moment: Array, bases: Sequence[str]) -> Array:
        return moment[tuple(slice(self.sizes[basis]) for basis in bases)]

    def moment(self, form: Form, bases: Sequence[str], moments: Mapping[str, Array] | None = None) -> Array:
        """The form, with an axis for each basis."""
        if form.kind == "mass":
            return np.eye(self.rank)
        moment = (moments or self.moments)[moment_name(form, bases)]
        order = np.argsort(np.argsort(bases, kind="stable")) if form.symmetric else range(len(bases))
        return self._cut(moment.transpose([*order, *range(len(bases), moment.ndim)]), bases)

    def _reduced(self, part: Local, sites: Sites) -> ReducedSites:
        """These sites, with their operators applied to the modes and the means."""
        read = dict[tuple[str, str], Array]()

        def applied(basis: str | None, name: str) -> Array:
            if basis is None:
                return np.zeros((len(sites.numbers), 1))
            if (key := (basis, part.readings[name].operator)) not in read:
                read[key] = sparse_times(
                    sites.operators[name], self.bases[basis], self.blocks, self.sizes[basis]
                )
            return read[key]

        fields = {name: self.system.fields[reading.field] for name, reading in part.readings.items()}
        return ReducedSites(
            sites.numbers,
            np.asarray(sites.weights, dtype=float),
            dict(sites.places),
            {name: applied(own.basis, name) for name, own in fields.items()},
            {name: applied(own.mean, name)[:, 0] for name, own in fields.items()},
        )

    def sites(self, part: Local, rows: slice) -> ReducedSites:
        """All the sites of one part of the potential that belong to these rows."""
        return self._reduced(part, part.on(self.space, rows))

    def sites_at(self, part: Local, choice: Choice) -> ReducedSites:
        """The chosen sites, in the order of the choice. Only the blocks that hold them are read."""
        owners, parts = owners_of(self.space, part.sites, choice.numbers), []
        holding = [rows for rows in self.blocks if ((rows.start <= owners) & (owners < rows.stop)).any()]
        for rows in holding or self.blocks[:1]:
            block = part.on(self.space, rows)
            parts.append(self._reduced(part, block[np.flatnonzero(np.isin(block.numbers, choice.numbers))]))
        joined = ReducedSites.joined(parts)
        return replace(joined[np.searchsorted(joined.numbers, choice.numbers)], weights=choice.weights)

    @cached_property
    def chosen_sites(self) -> tuple[ReducedSites, ...]:
        return tuple(map(self.sites_at, self.system.forces, self.choices or ()))

    @cached_property
    def expansions(self) -> tuple[Expansion, ...]:
        """What is taken off the chosen sites, and projected exactly."""
        return from_samples(self.samples)

    def force_sites(self) -> Iterator[tuple[Local, ReducedSites]]:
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


def kept_order(form: Form, bases: Sequence[str]) -> tuple[str, ...]:
    """The order of a moment's axes. A symmetric form is kept once, in the order of the bases' names."""
    return tuple(sorted(bases) if form.symmetric else bases)


def moment_name(form: Form, bases: Sequence[str]) -> str:
    return "-".join([form.name, *kept_order(form, bases)])
