"""Fields over time and space as xarray objects, which compute only the part that is looked at."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from liftrom.arrays import Array, Point, Sliceable
from liftrom.equations.mesh_values import stated_values
from liftrom.equations.statement import Equation
from liftrom.reduction.reduced import ReducedModel
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space

Reader = Callable[[Any, slice], Array]
"""From leading indices and a range of nodes to the values, (leading, nodes)."""
Labelled = tuple[str | tuple[str, ...], Any]
"""An array's dimensions, and its data."""


@dataclass(frozen=True)
class Stored:
    array: Sliceable

    def __call__(self, times: Any, rows: slice) -> Array:
        return self.array[times, rows]


@dataclass(frozen=True)
class Modes:
    basis: Sliceable

    def __call__(self, modes: Any, rows: slice) -> Array:
        return self.basis[rows][:, modes].T


@dataclass(frozen=True)
class Reconstructed:
    states: Callable[[str], Array]
    model: ReducedModel
    field: str
    equation: Equation
    point: Point
    times: Array

    def __call__(self, times: Any, rows: slice) -> Array:
        model, field = self.model, self.field
        values = self.states(field)[times] @ model.modes(field, rows).T + model.mean(field, rows)
        stated = stated_values(
            self.equation, model.space, field, [self.point], np.ravel(self.times[times]), rows
        )
        return values + stated.reshape(values.shape) if isinstance(stated, np.ndarray) else values


class _LazyField(BackendArray):
    def __init__(self, parts: Sequence[Reader], shape: tuple[int, ...]) -> None:
        self.parts = parts
        self.shape = shape
        self.dtype = np.dtype(float if len(parts) == 1 else complex)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        picked = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = tuple(index.size for index in picked if index.ndim)
        leading, *spatial = map(np.atleast_1d, picked)
        nodes = np.ravel_multi_index(np.ix_(*spatial), self.shape[1:]).ravel()
        if 0 in shape:
            return np.empty(shape, self.dtype)
        rows = slice(int(nodes.min()), int(nodes.max()) + 1)
        real, *imaginary = (part(leading, rows)[:, nodes - rows.start] for part in self.parts)
        return (real + 1j * imaginary[0] if imaginary else real).reshape(shape)


class _LazyHistory(BackendArray):
    def __init__(self, compute: Callable[[], Array], shape: tuple[int, ...]) -> None:
        self._compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    @cached_property
    def _values(self) -> Array:
        return self._compute().reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda at: np.array(self._values[at])
        )


def lazy_history(compute: Callable[[], Array], shape: tuple[int, ...]) -> Any:
    """The data of a variable of this shape, which are computed when they are first read."""
    return indexing.LazilyIndexedArray(_LazyHistory(compute, shape))


def lazy_field(parts: Sequence[Reader], count: int, space: Space) -> Any:
    """The data of a field with so many times or modes, of which only what is read is computed."""
    return indexing.LazilyIndexedArray(_LazyField(parts, (count, *space.shape)))


def dataset_of(variables: Mapping[str, Labelled], coordinates: Mapping[str, Labelled]) -> xr.Dataset:
    """A Dataset of these arrays as they are. xarray's own look at them would import all of Dask's arrays."""

    def wrapped(parts: Mapping[str, Labelled]) -> dict[str, xr.Variable]:
        return {
            name: xr.Variable(dimensions, pd.Index(data))
            if dimensions == name
            else xr.Variable(dimensions, data, fastpath=True)
            for name, (dimensions, data) in parts.items()
        }

    return xr.Dataset(wrapped(variables), wrapped(coordinates))


def spatial_coordinates(space: Space) -> tuple[tuple[str, ...], dict[str, Labelled]]:
    """The dimensions, and the coordinates along them."""
    if isinstance(space, Grid):
        nodes = {name: (name, axis.nodes) for name, axis in zip(space.axis_names, space.axes, strict=True)}
        return tuple(nodes), dict(nodes)
    dimensions = ("node", "component")[: len(space.shape)]
    numbers = {name: (name, np.arange(size)) for name, size in zip(dimensions, space.shape, strict=True)}
    positions = {name: ("node", values) for name, values in zip("xyz", space.body.points.T, strict=False)}
    return dimensions, {**numbers, **positions}


def lazy_dataset(
    fields: Mapping[str, Sequence[Reader]],
    space: Space,
    leading: str,
    values: Any,
    more: tuple[Mapping[str, Labelled], Mapping[str, Labelled]] = ({}, {}),
) -> xr.Dataset:
    """Each field over (leading, x, y, z) or (leading, node, component). One of two parts is complex.

    `more` has further variables, and their coordinates.
    """
    dimensions, coordinates = spatial_coordinates(space)
    variables = {
        name: ((leading, *dimensions), lazy_field(parts, len(values), space))
        for name, parts in fields.items()
    }
    return dataset_of({**variables, **more[0]}, {leading: (leading, values), **coordinates, **more[1]})


def field_readers(
    model: ReducedModel, equation: Equation, states: Callable[[str], Array], point: Point, times: Array
) -> dict[str, list[Reader]]:
    """The readers of one point's fields, from what gives each reduced field as (times, size)."""
    return {
        name: [Reconstructed(states, model, part, equation, point, times) for part in parts]
        for name, parts in equation.shown.items()
    }
