"""A store as users query it. Only finished items are shown, so it may be opened while a run goes on."""

import inspect
import os
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from liftrom.arrays import Array, Point, describe_point
from liftrom.diagnosis.experience import read_experienced
from liftrom.diagnosis.verdict import verdict
from liftrom.equations.outputs import named_outputs
from liftrom.equations.system import STATE_BASIS
from liftrom.errors import InputError
from liftrom.prediction.datasets import Modes, Stored, field_readers, lazy_dataset
from liftrom.rom import Rom
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import Space, node_chunk
from liftrom.store import health, results
from liftrom.store.catalog import Catalog, read_catalog
from liftrom.store.chunks import CHUNK_ENTRIES
from liftrom.store.consistency import tried
from liftrom.store.declared import reading
from liftrom.store.location import Location
from liftrom.store.lookup import find_result, find_rom, find_run
from liftrom.store.outputs import full_outputs
from liftrom.store.packing import unpack
from liftrom.store.restore import (
    finished_array,
    read_equation,
    read_projected,
    read_rom_outputs,
    read_space,
    read_system,
)

_Query = TypeVar("_Query", bound=Callable[..., Any])


def _query(method: _Query) -> _Query:
    """A method of a Store that names the store, if its parts do not fit together."""
    signature = inspect.signature(method)

    @wraps(method)
    def query(store: "Store", *arguments: Any, **keywords: Any) -> Any:
        signature.bind(store, *arguments, **keywords)  # A wrong call is no fault of the store's.
        with reading(store.path):
            return method(store, *arguments, **keywords)

    return cast(_Query, query)


def _point(parameters: Point | None, values: Mapping[str, Any]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in {**(parameters or {}), **values}.items()}
    except (TypeError, ValueError):
        raise InputError("Give each parameter one number, by its name, as in mu=0.3.") from None


class Store:
    """The results of a study, as `liftrom.open` gives them.

    Parameters are keywords, as in mu=0.3, or a mapping under `parameters` where a name is taken.

    A ROM is named by its method and, where that is not enough, `rank`, `integrator` and `deim_points`.
    The defaults are the study's first method, its largest rank, and the first integrator.
    """

    def __init__(self, path: str | os.PathLike[str] | Location) -> None:
        self._root = read_catalog(path).root
        self.path = self._root if isinstance(self._root, Path) else str(self._root)

    def __repr__(self) -> str:
        return f"<liftrom.Store {str(self.path)!r}>"

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def _catalog(self) -> Catalog:
        return read_catalog(self._root)

    @property
    def study(self) -> dict[str, Any]:
        """The study that was last run here, as it was written."""
        return self._catalog.study

    @_query
    def summary(self) -> pd.DataFrame:
        """For each kind of item, how many are finished and planned, and their size."""
        return pd.DataFrame(health.summary(self._catalog)).set_index("kind")

    @_query
    def results(
        self,
        *,
        method: str | Collection[str] | None = None,
        integrator: str | Collection[str] | None = None,
        rank: int | Collection[int] | None = None,
        regime: str | None = None,
        field: str | Collection[str] | None = None,
        mean: bool = False,
        parameters: Point | None = None,
        **values: float,
    ) -> pd.DataFrame:
        """A row for each ROM, parameter point, regime and field; with `mean`, the mean over the points.

        Each parameter also has a column of its own, unless its name is taken.
        """
        catalog = self._catalog
        given = {"method": method, "integrator": integrator, "rank": rank, "regime": regime, "field": field}
        wanted: dict[str, Any] = {key: [v] if np.isscalar(v) else v for key, v in given.items()}
        rows = results.select(results.result_rows(catalog), _point(parameters, values), **wanted)
        names = [] if mean else [name for name in catalog.parameters if name not in results.COLUMNS]
        rows = results.mean_over_parameters(rows) if mean else [row["parameters"] | row for row in rows]
        frame = pd.DataFrame(rows, columns=[*results.COLUMNS, *names])
        return frame.astype(
            dict.fromkeys((*results.MEASURES, "diverged_at"), float) | {"deim_points": "Int64"}
        )

    @_query
    def verdict(self) -> dict[str, Any]:
        """What the study has shown, as figures, `sentences` and `warnings`. What it cannot tell is None.

        `model` is the one to use, as keywords for `rom`. On unseen data it has its `worst_error` and its
        `output_errors`. Its `speed_up` is that of a point in a batch, `single_speed_up` that of one
        prediction, and `stepping_speed_up` that of the steps alone. It pays after `break_even` predictions.
        The full model has its `step_error` and `grid_error`, and made `full_runs` runs.
        """
        return verdict(self._catalog)

    @_query
    def outputs(
        self,
        method: str | None = None,
        *,
        rank: int | None = None,
        integrator: str | None = None,
        deim_points: int | None = None,
        parameters: Point | None = None,
        **values: float,
    ) -> xr.Dataset:
        """The study's [outputs] over (point, time): the full model's, unless a ROM is named.

        The parameters, and each point's `regime`, are coordinates. Given values pick some of the points.
        An output at a list or a line of positions has the further dimension NAME_position, along which the
        positions are the coordinates NAME_x, NAME_y and NAME_z.
        """
        catalog, wanted = self._catalog, _point(parameters, values)
        if not catalog.outputs:
            raise InputError(
                f"{catalog.root} has no outputs. Add some to the study's [outputs], such as "
                'peak = { max = "abs(q)" }, and run it again: that repeats no run.'
            )
        if not (numbers := [n for n, run in enumerate(catalog.runs) if results.matches(run.point, wanted)]):
            find_run(catalog, wanted)  # Which says what there is.
        choice = method, rank, integrator, deim_points
        if any(part is not None for part in choice):
            return _outputs_dataset(
                catalog, read_rom_outputs(catalog, find_rom(catalog, *choice), set(numbers))
            )
        return _outputs_dataset(catalog, full_outputs(catalog, numbers))

    @_query
    def snapshots(self, parameters: Point | None = None, **values: float) -> xr.Dataset:
        """The full model's fields over (time, x, y, z) or (time, node), as Dask arrays."""
        catalog = self._catalog
        if not catalog.keeps_snapshots:
            raise InputError(
                f'{catalog.root} keeps only outputs. For fields, run it without keep = "outputs".'
            )
        run = catalog.runs[find_run(catalog, _point(parameters, values))]
        space, times = read_space(catalog), Timeline(**run.timeline).times
        fields = {
            name: [
                Stored(finished_array(catalog, run.item, part, (len(times), space.size))) for part in parts
            ]
            for name, parts in read_equation(catalog).shown.items()
        }
        dataset = lazy_dataset(fields, space, "time", times)
        return _chunked(dataset, space, catalog.item(run.item).facts["time_chunk"], run.point)

    @_query
    def fields(
        self,
        method: str | None = None,
        *,
        rank: int | None = None,
        integrator: str | None = None,
        deim_points: int | None = None,
        parameters: Point | None = None,
        **values: float,
    ) -> xr.Dataset:
        """A ROM's reconstructed fields, shaped like the snapshots."""
        catalog = self._catalog
        rom = find_rom(catalog, method, rank, integrator, deim_points)
        run, item, index = find_result(catalog, rom, _point(parameters, values))
        model, equation = read_projected(catalog, rom.method, rom.rank), read_equation(catalog)
        times = Timeline(**run.timeline).times
        states = {
            n: finished_array(catalog, item, n, (len(times), model.size(n)))[index] for n in equation.fields
        }
        readers = field_readers(model, equation, states.__getitem__, run.point, times)
        dataset = lazy_dataset(readers, model.space, "time", times)
        return _chunked(dataset, model.space, max(1, CHUNK_ENTRIES // node_chunk(model.space)), run.point)

    @_query
    def energies(
        self,
        method: str | None = None,
        *,
        rank: int | None = None,
        integrator: str | None = None,
        deim_points: int | None = None,
        parameters: Point | None = None,
        **values: float,
    ) -> xr.Dataset:
        """The `energy` of a ROM's reconstructed state and, where they apply, its `lifted_energy`, the energy
        `supplied` so far by loads less what was dissipated, and the `mass`.
        """
        catalog = self._catalog
        rom = find_rom(catalog, method, rank, integrator, deim_points)
        run, item, index = find_result(catalog, rom, _point(parameters, values))
        names = [
            name
            for name in ("energy", "lifted_energy", "supplied", "mass")
            if name in catalog.item(item).arrays
        ]
        histories = {name: ("time", finished_array(catalog, item, name)[index]) for name in names}
        return xr.Dataset(histories, {"time": Timeline(**run.timeline).times}).chunk()

    @_query
    def basis(self, name: str = STATE_BASIS, *, method: str | None = None) -> xr.DataArray:
        """The modes over (mode, space), orthonormal under the mass matrix or the nodal weights."""
        catalog = self._catalog
        item, size = _find_basis(catalog, name, method)
        space, columns = read_space(catalog), finished_array(catalog, item, "modes").shape[1]
        modes = finished_array(catalog, item, "modes", (space.size, columns))
        dataset = lazy_dataset({name: [Modes(modes)]}, space, "mode", np.arange(size) + 1)
        return _chunked(dataset, space, size, {})[name]

    @_query
    def singular_values(self, name: str = STATE_BASIS, *, method: str | None = None) -> xr.DataArray:
        catalog = self._catalog
        item, size = _find_basis(catalog, name, method)
        if "singular_values" not in catalog.item(item).arrays and catalog.item(item).finished:
            raise InputError(f"{name} is a mean, and has no singular values.")
        values = finished_array(catalog, item, "singular_values")[:size]
        return xr.DataArray(values, {"mode": np.arange(len(values)) + 1}, name=name).chunk()

    @_query
    def rom(
        self,
        method: str | None = None,
        rank: int | None = None,
        *,
        integrator: str | None = None,
        deim_points: int | None = None,
    ) -> Rom:
        """A model to predict with, held in memory."""
        catalog = self._catalog
        trained = read_experienced(catalog, find_rom(catalog, method, rank, integrator, deim_points))
        return Rom(tried(trained.in_memory()))


def _outputs_dataset(catalog: Catalog, found: Mapping[int, Array]) -> xr.Dataset:
    """The runs' outputs as one dataset. Imported runs are NaN at times that only others have."""
    named, runs = named_outputs(unpack(catalog.outputs)), [catalog.runs[n] for n in sorted(found)]
    timelines = [Timeline(**run.timeline) for run in runs]
    own = {timeline: timeline.times for timeline in set(timelines)}
    times = np.unique(np.concatenate([np.empty(0), *own.values()]))
    values = np.full((len(runs), len(catalog.outputs), len(times)), np.nan)
    for place, (number, timeline) in enumerate(zip(sorted(found), timelines, strict=True)):
        values[place][:, np.searchsorted(times, own[timeline])] = found[number]
    coordinates: dict[str, Any] = {"time": times}
    for name in catalog.parameters:
        column = np.array([run.point[name] for run in runs], dtype=float)
        coordinates[f"{name}_parameter" if name in ("time", "point") else name] = ("point", column)
    if "regime" not in (*named, *coordinates):
        coordinates["regime"] = ("point", np.array([run.regime for run in runs], dtype=str))
    for output in named.values():
        coordinates |= output.coordinates(read_space(catalog).axis_names) if output.listed else {}
    variables = {name: (("point", *output.dimensions), output.of(values)) for name, output in named.items()}
    return xr.Dataset(variables, coordinates)


def _find_basis(catalog: Catalog, name: str, method: str | None) -> tuple[str, int]:
    """A basis's item, and how many of its modes serve the study's models. The rest are a twin's."""
    entries = {key: entry for key, entry in catalog.methods.items() if method in (None, key)}
    for key, entry in entries.items():
        if name in entry.bases:
            size = finished_array(catalog, entry.bases[name], "modes").shape[1]
            sizes = read_system(catalog, key).basis_sizes(entry.rank or size, size)
            return entry.bases[name], min(size, sizes.get(name, size))
    known = dict.fromkeys(basis for entry in entries.values() for basis in entry.bases)
    raise InputError(
        f"There is no basis {name!r}{f' for {method}' * bool(method)}. There are: {', '.join(known)}."
    )


def _chunked(dataset: xr.Dataset, space: Space, chunk: int, point: Point) -> xr.Dataset:
    """The dataset in Dask chunks of whole slabs, each a few stored chunks wide."""
    slabs = max(1, 4 * node_chunk(space) * space.shape[0] // space.size)
    leading, first_axis, *_ = next(iter(dataset.data_vars.values())).dims
    chunked = dataset.chunk({leading: chunk, first_axis: slabs}, token=os.urandom(8).hex())
    return chunked.assign_attrs(parameters=describe_point(point))
