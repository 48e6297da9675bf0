"""The offline stage. These run on the driver, and hand their row blocks to the workers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, Sliceable, columns_of
from liftrom.bases.blocking import Blocking, discard, keep
from liftrom.bases.coordinates import project_snapshots
from liftrom.bases.families import Box
from liftrom.bases.lineage import SEARCH_PASSES, Lineage
from liftrom.bases.scatter import write_mean
from liftrom.bases.snapshots import Columns, RunSnapshots, SnapshotMatrix
from liftrom.bases.svd import MAX_PASSES, Svd, numerical_rank, randomized_svd, write_modes
from liftrom.equations.system import STATE_BASIS, System, norm_of
from liftrom.reduction.energy_order import VELOCITY_SHARE, energy_matrix, in_order_of_energy, orders_by_energy
from liftrom.reduction.learning import fit, learning_sums
from liftrom.reduction.methods import METHODS
from liftrom.reduction.methods.method import Training
from liftrom.reduction.projected_forms import project_system
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.space import InnerProduct, Space, most_modes, node_chunk
from liftrom.store.catalog import Catalog
from liftrom.store.chunks import StoredArray, create_array, read_arrays, write_array
from liftrom.store.items import Item
from liftrom.store.location import remove
from liftrom.store.restore import finished_array, read_projected, read_run, read_space

Facts = dict[str, Any]
_FURTHER_MODES = 32
"""So many more modes than are wanted are put in the order of their energy."""


def _training(catalog: Catalog) -> tuple[RunSnapshots, ...]:
    return tuple(read_run(catalog, run, run.train_count) for run in catalog.runs if run.train_count)


def _create_modes(item: Item, space: Space, size: int, name: str = "modes") -> StoredArray:
    return create_array(item, name, {"node": space.size, "mode": size}, (node_chunk(space), size))


def build_mean(
    catalog: Catalog, field: str, velocity: str, runs: int, item: Item, blocking: Blocking
) -> Facts:
    """The mean of the first so many training runs."""
    inner = InnerProduct(read_space(catalog), "mass")
    spread, speed = write_mean(
        _training(catalog)[:runs], field, velocity, inner, _create_modes(item, inner.space, 1), blocking
    )
    return {"spread": spread, "speed": speed}


def _write_rotated(wide: Sliceable, rotation: Array, out: StoredArray, rows: slice) -> None:
    out[rows] = wide[rows] @ rotation


def _write_by_energy(
    svd: Svd,
    model: ReducedModel,
    field: str,
    point: Point,
    square: float,
    out: StoredArray,
    blocking: Blocking,
) -> Array:
    """Fill `out` with the model's first modes in the order of their energy, and return their values."""
    (wide,), velocity = model.bases.values(), model.system.velocities[field]
    write_modes(svd, wide, InnerProduct(model.space, "mass"), blocking)
    stiffness, mass = (energy_matrix(model, name, point, blocking) for name in (field, velocity))
    rotation, values = in_order_of_energy(stiffness / square, mass, svd.values[: model.rank])
    list(blocking.map(partial(_write_rotated, wide, rotation[:, : out.shape[1]], out), blocking.blocks))
    return values


def _inherited(catalog: Catalog, parent: str | None, size: int) -> tuple[StoredArray, Array] | None:
    """A parent's modes and singular values, if it is finished and has this many."""
    if not parent or not catalog.item(parent).finished:
        return None
    values = finished_array(catalog, parent, "singular_values")[...]
    return (finished_array(catalog, parent, "modes"), values) if len(values) >= size else None


def build_basis(
    catalog: Catalog,
    system: System,
    basis: str,
    means: Mapping[str, str],
    size: int,
    seed: int,
    lineage: Lineage | None,
    item: Item,
    blocking: Blocking,
) -> Facts:
    """Fields with `means` are taken about them, and their velocities are scaled to weigh as much."""
    inner, runs = InnerProduct(read_space(catalog), norm_of(basis)), _training(catalog)
    spread, speed = (
        sum(catalog.item(mean).facts[key] for mean in means.values()) for key in ("spread", "speed")
    )
    by_energy = bool(spread and speed) and orders_by_energy(system, inner.space)
    share = VELOCITY_SHARE if by_energy else 1
    scales = {
        system.velocities[name]: share * math.sqrt(spread / speed) for name in means if spread and speed
    }
    parts = tuple(
        Columns(
            system.fields[name].value,
            finished_array(catalog, means[name], "modes") if name in means else None,
            scales.get(name, 1),
        )
        for name in system.bases[basis]
    )
    earlier = _inherited(catalog, lineage.parents.get(basis), size) if lineage else None
    matrix = SnapshotMatrix(runs[lineage.covered if lineage and earlier else 0 :], parts, inner, earlier)
    out = _create_modes(item, inner.space, size)
    width = min(size + _FURTHER_MODES * by_energy, matrix.columns, most_modes(inner.space))
    svd = randomized_svd(matrix, width, blocking, seed, most_passes=SEARCH_PASSES if lineage else MAX_PASSES)
    if by_energy:
        wide = {basis: _create_modes(item, inner.space, width, "wide")}
        centre = {name: float(own.mean()) for name, own in columns_of([run.point for run in runs]).items()}
        model = ReducedModel(system, inner.space, wide, {}, width)
        values = _write_by_energy(svd, model, next(iter(means)), centre, speed / spread, out, blocking)
        remove(item.folder / "wide")
    else:
        write_modes(svd, out, inner, blocking)
        values = svd.values
    write_array(item, "singular_values", ["mode"], values[:size])
    return {
        "passes": svd.passes,
        "numerical_rank": numerical_rank(svd.values, (inner.space.size, matrix.columns)),
    }


def _write_all(item: Item, arrays: Mapping[str, Any]) -> Facts:
    for name, values in arrays.items():
        write_array(item, name, [f"{name}_{axis}" for axis in range(values.ndim)], values)
    return {}


def build_operators(
    catalog: Catalog, method: str, box: Box, accuracy: float, item: Item, blocking: Blocking
) -> Facts:
    return _write_all(item, project_system(read_projected(catalog, method), box, blocking, accuracy))


def learn_stiffness(
    catalog: Catalog,
    system: System,
    items: Mapping[str, str],
    batches: list[tuple[list[int], str]],
    box: Box,
    rank: int,
    item: Item,
    blocking: Blocking,
) -> Facts:
    """Each batch has the numbers of some training runs, and the item with their projection."""
    modes = {
        name: finished_array(catalog, items[name], "modes")
        for name in (*system.bases, *system.means.values())
    }
    model = ReducedModel(system, read_space(catalog), modes, {}, modes[STATE_BASIS].shape[1])
    model, field = replace(model, moments=project_system(model, box, blocking)), system.pairs[0].position
    runs = (
        (
            run.point,
            Timeline(**run.timeline).times[: run.train_count],
            finished_array(catalog, name, field)[index, : run.train_count],
        )
        for numbers, name in batches
        for index, run in enumerate(catalog.runs[number] for number in numbers)
    )
    sums = learning_sums(model, runs, blocking)
    return _write_all(item, sums) | {"misfit": fit(sums, rank, bool(system.means))[2]}


def project_runs(
    catalog: Catalog,
    basis: str,
    modes: str,
    means: Mapping[str, str | None],
    numbers: Sequence[int],
    item: Item,
    blocking: Blocking,
) -> Facts:
    """`means` has each field, with the item of its mean if it has one."""
    runs = tuple(read_run(catalog, catalog.runs[n], catalog.runs[n].timeline["count"]) for n in numbers)
    offsets = {
        field: finished_array(catalog, mean, "modes") if mean else None for field, mean in means.items()
    }
    inner, train_count = (
        InnerProduct(read_space(catalog), norm_of(basis)),
        catalog.runs[numbers[0]].train_count,
    )
    projection = project_snapshots(
        finished_array(catalog, modes, "modes"), runs, offsets, train_count, inner, blocking
    )
    for index, field in enumerate(means):
        write_array(item, field, ["point", "time", "mode"], projection.coordinates[:, index])
        write_array(item, f"{field}-missed", ["point", "time"], projection.missed[:, index])
        write_array(item, f"{field}-sizes", ["point", "regime", "about"], projection.sizes[:, index])
    return {}


def build_samples(
    catalog: Catalog,
    name: str,
    method: str,
    batches: list[tuple[list[int], dict[str, str]]],
    rank: int,
    count: int,
    seed: int,
    earlier: Sequence[str],
    item: Item,
    blocking: Blocking,
) -> Facts:
    """Each batch has the numbers of some training runs, and the item with each field's projection.

    `earlier` names the items with the samples of a search's last round.
    """
    model = read_projected(catalog, name, rank)
    runs, coordinates = [catalog.runs[number] for numbers, _ in batches for number in numbers], {}
    for field in batches[0][1]:
        paths = (
            path for _, items in batches for path in finished_array(catalog, items[field], field)[..., :rank]
        )
        training = [path[: run.train_count] for path, run in zip(paths, runs, strict=True)]
        coordinates[field] = keep(np.concatenate(training), blocking.shelf)
    times = tuple((run.point, Timeline(**run.timeline).times[: run.train_count]) for run in runs)
    sampling = METHODS[method].sampling(model.system)
    assert sampling
    inherited = [read_arrays(own) for own in map(catalog.item, earlier) if own.finished]
    scratch = partial(_create_modes, item, model.space)
    samples = sampling.choose(Training(model, coordinates, times, blocking, seed, scratch, inherited), count)
    for kept in coordinates.values():
        discard(kept)
    if "modes" in item.arrays:
        remove(item.folder / "modes")
    return _write_all(item, samples)
