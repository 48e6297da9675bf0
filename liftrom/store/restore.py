"""The library's objects, read back from a store."""

from functools import lru_cache
from typing import Any

from liftrom.bases.deim import Samples
from liftrom.bases.snapshots import Run
from liftrom.equations.former import System
from liftrom.equations.start import EQUATIONS, Start, parse_saved_start
from liftrom.prediction.trained import Trained
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space, row_blocks
from liftrom.store.catalog import Catalog, RomEntry, RunEntry
from liftrom.store.chunks import StoredArray, read_arrays
from liftrom.store.items import Item
from liftrom.store.packing import unpack_grid, unpack_mesh


class _StoredMesh(Mesh):
    """Pickles as its place: each worker reads and factorises it once, not once for each task."""

    item: Item

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_mesh, (self.item,)


@lru_cache(maxsize=1)
def _read_mesh(item: Item) -> Mesh:
    mesh = unpack_mesh(read_arrays(item), _StoredMesh)
    object.__setattr__(mesh, "item", item)
    return mesh


def read_space(catalog: Catalog) -> Space:
    if "item" in catalog.space:
        return _read_mesh(catalog.item(catalog.space["item"]))
    return unpack_grid(catalog.space)


def finished_array(catalog: Catalog, name: str, array: str) -> StoredArray:
    _ = catalog.item(name).facts
    return StoredArray(catalog.item(name), array)


def read_start(catalog: Catalog) -> Start:
    assert catalog.start is not None
    fields = {
        name: finished_array(catalog, field["item"], "values")
        if "item" in field
        else parse_saved_start(field["expression"], catalog.parameters)
        for name, field in catalog.start.items()
    }
    return Start(EQUATIONS[catalog.equation], fields)


def read_run(catalog: Catalog, run: RunEntry, count: int) -> Run:
    item = catalog.item(run.item)
    fields = {name: StoredArray(item, name) for name in EQUATIONS[catalog.equation].fields}
    return Run(fields, run.point, count, item.facts["time_chunk"])


def read_system(catalog: Catalog, method: str) -> System:
    return System.from_json(catalog.methods[method].system, tuple(catalog.parameters))


def read_bases(catalog: Catalog, method: str) -> dict[str, StoredArray]:
    return {
        name: finished_array(catalog, item, "modes") for name, item in catalog.methods[method].bases.items()
    }


def read_model(catalog: Catalog, rom: RomEntry) -> ReducedModel:
    space = read_space(catalog)
    return ReducedModel(
        read_system(catalog, rom.method),
        space,
        read_bases(catalog, rom.method),
        read_arrays(catalog.item(catalog.methods[rom.method].operators)),
        rom.rank,
        row_blocks(space),
        Samples(**read_arrays(catalog.item(rom.samples))) if rom.samples else None,
        rom.deim_points,
    )


def read_trained(catalog: Catalog, rom: RomEntry) -> Trained:
    training = [run for run in catalog.runs if run.regime == "train"]
    equation = EQUATIONS[catalog.equation]
    if catalog.start is not None:
        starts = [read_start(catalog)]
    else:
        states = [finished_array(catalog, run.item, "start")[...] for run in training]
        starts = [Start(equation, dict(zip(equation.starts, state, strict=True))) for state in states]
    points = tuple(run.point for run in training)
    timeline = Timeline(**training[0].timeline)
    return Trained(rom.method, rom.integrator, read_model(catalog, rom), tuple(starts), points, timeline)
