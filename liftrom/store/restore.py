"""The library's objects, read back from a store."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array
from liftrom.bases.snapshots import RunSnapshots
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation
from liftrom.equations.system import STATE_BASIS, System
from liftrom.prediction.reduced_outputs import ReducedOutputs
from liftrom.prediction.trained import Trained
from liftrom.reduction.learning import with_learnt_stiffness
from liftrom.reduction.methods import UNIVERSAL, with_choices
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space, places_of
from liftrom.store.catalog import Catalog, RomEntry, RunEntry, twin_of
from liftrom.store.chunks import StoredArray, read_arrays
from liftrom.store.consistency import check_bases, check_space
from liftrom.store.declared import Misfit
from liftrom.store.format_1 import read_released
from liftrom.store.items import Item
from liftrom.store.packing import parse_saved_start, unpack, unpack_grid, unpack_mesh


class _StoredMesh(Mesh):
    """A mesh that pickles as its place: each worker reads and factorises it once, not once for each task."""

    item: Item

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_mesh, (self.item,)


@lru_cache(maxsize=1)
def _read_mesh(item: Item) -> Mesh:
    mesh = unpack_mesh(read_arrays(item), _StoredMesh)
    check_space(mesh)
    object.__setattr__(mesh, "item", item)
    return mesh


_read_media = lru_cache(maxsize=1)(read_arrays)


def read_space(catalog: Catalog) -> Space:
    item = catalog.item(catalog.space["item"]) if "item" in catalog.space else None
    if item and "axes" not in catalog.space:
        return _read_mesh(item)
    check_space(grid := unpack_grid(catalog.space, _read_media(item) if item else None))
    # A grid is a few numbers, which could claim any size. The first run's start shows the true one.
    for first in (catalog.item(run.item) for run in catalog.runs[:1]):
        if first.finished and (nodes := StoredArray(first, "start").shape[1]) != grid.size:
            raise Misfit(f"the grid has {grid.size:,} nodes, but the runs have {nodes:,}")
    return grid


def finished_array(catalog: Catalog, name: str, array: str, shape: tuple[int, ...] = ()) -> StoredArray:
    """An array of a finished item, whose last dimensions must have this `shape`."""
    _ = catalog.item(name).facts
    stored = StoredArray(catalog.item(name), array)
    if shape and stored.shape[-len(shape) :] != shape:
        raise Misfit(f"{name}/{array} has the shape {stored.shape}, where the catalog implies {shape}")
    return stored


def read_equation(catalog: Catalog) -> Equation:
    if catalog.statement is None:
        return read_released(
            catalog.equation, next(iter(catalog.methods.values())).system, catalog.parameters
        )[0]
    return unpack(catalog.statement)


def read_system(catalog: Catalog, method: str) -> System:
    packed = catalog.methods[method].system
    return (
        read_released(catalog.equation, packed, catalog.parameters)[1]
        if catalog.statement is None
        else unpack(packed)
    )


@lru_cache(maxsize=16)
def _parsed_start(text: str, parameters: tuple[str, ...]) -> Expr:
    """A start is parsed once for all the runs of a sweep."""
    return parse_saved_start(text, parameters)


def read_start(catalog: Catalog) -> Start:
    assert catalog.start is not None
    fields = {
        name: finished_array(catalog, field["item"], "values")
        if "item" in field
        else _parsed_start(field["expression"], (*catalog.parameters, *places_of(read_space(catalog))))
        for name, field in catalog.start.items()
    }
    return Start(read_equation(catalog), fields)


def read_run(catalog: Catalog, run: RunEntry, count: int) -> RunSnapshots:
    item = catalog.item(run.item)
    fields = {name: StoredArray(item, name) for name in read_equation(catalog).fields}
    return RunSnapshots(fields, run.point, count, item.facts["time_chunk"])


def read_projected(catalog: Catalog, method: str, rank: int | None = None) -> ReducedModel:
    """A method's system in its bases, without operators or samples."""
    entry = catalog.methods[method]
    bases = {name: finished_array(catalog, item, "modes") for name, item in entry.bases.items()}
    rank = rank or entry.rank or bases[STATE_BASIS].shape[1]
    check_bases(model := ReducedModel(read_system(catalog, method), read_space(catalog), bases, {}, rank))
    return model


def _read_model(
    catalog: Catalog, name: str, method: str, rank: int, samples: str | None, deim_points: int | None
) -> ReducedModel:
    model = replace(
        read_projected(catalog, name, rank),
        moments=read_arrays(catalog.item(catalog.methods[name].operators)),
        samples=read_arrays(catalog.item(samples)) if samples else {},
        deim_points=deim_points,
    )
    if learnt := catalog.methods[name].learnt:
        model = with_learnt_stiffness(model, read_arrays(catalog.item(learnt)))
    return with_choices(method, model)


def _with_windows(catalog: Catalog, rom: RomEntry, model: ReducedModel, prefix: str) -> ReducedModel:
    if not rom.windows:
        return model
    item = catalog.item(rom.windows)
    names = (name for name in item.facts and item.arrays if name.startswith(prefix))
    own = {f"window{name.removeprefix(prefix)}": np.asarray(StoredArray(item, name)[...]) for name in names}
    return replace(model, samples={**model.samples, **own})


def read_model(catalog: Catalog, rom: RomEntry) -> ReducedModel:
    model = _read_model(catalog, rom.method, rom.method, rom.rank, rom.samples, rom.deim_points)
    return _with_windows(catalog, rom, model, "window")


def read_twin(catalog: Catalog, rom: RomEntry) -> ReducedModel | None:
    if not rom.twin:
        return None
    return _with_windows(
        catalog, rom, _read_model(catalog, twin_of(rom.method), UNIVERSAL, **rom.twin), "twin_window"
    )


def read_trained(catalog: Catalog, rom: RomEntry) -> Trained:
    training = [run for run in catalog.runs if run.regime == "train"]
    if catalog.start is not None:
        starts = [read_start(catalog)]
    else:
        states = (finished_array(catalog, run.item, "start")[...] for run in training)
        starts = [Start.of_state(read_equation(catalog), state) for state in states]
    return Trained(
        rom.method,
        rom.integrator,
        read_model(catalog, rom),
        read_twin(catalog, rom),
        tuple(starts),
        tuple(run.point for run in training),
        Timeline(**training[0].timeline | {"scheme": rom.scheme}),
        {name: (low, high) for name, (low, high) in catalog.ranges.items()},
        catalog.tolerance,
        predates_estimates=catalog.statement is None,
        trained_until=max(float(Timeline(**run.timeline).times[run.train_count - 1]) for run in training),
        learnt=bool(catalog.methods[rom.method].learnt),
        outputs=unpack(catalog.outputs),
    )


def read_rom_outputs(catalog: Catalog, rom: RomEntry, numbers: set[int]) -> dict[int, Array]:
    """A reduced model's outputs over (rows, times) for these runs, from its stored coordinates."""
    model, equation = read_projected(catalog, rom.method, rom.rank), read_equation(catalog)
    outputs, found = ReducedOutputs(model, equation, unpack(catalog.outputs)), dict[int, Array]()
    for item, runs in rom.results.items():
        places = [place for place, number in enumerate(runs) if number in numbers]
        if places and catalog.item(item).finished:
            states = {name: finished_array(catalog, item, name)[places] for name in equation.fields}
            own = [runs[place] for place in places]
            points, times = (
                [catalog.runs[n].point for n in own],
                Timeline(**catalog.runs[own[0]].timeline).times,
            )
            found |= zip(own, outputs.read(Trajectories.stored(states), points, times), strict=True)
    return found
