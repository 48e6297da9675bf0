"""The offline stage. These run on the driver, and hand their row blocks to the workers."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.bases.blocking import Blocking, discard, keep
from liftrom.bases.coordinates import project_snapshots
from liftrom.bases.deim import select_samples
from liftrom.bases.jacobian import Forces, jacobian_svd
from liftrom.bases.snapshots import SnapshotMatrix
from liftrom.bases.svd import Svd, numerical_rank, randomized_svd, write_modes
from liftrom.equations.former import STATE_BASIS, form_of
from liftrom.reduction.moments import project_system
from liftrom.spaces.space import InnerProduct, node_chunk
from liftrom.store.catalog import Catalog
from liftrom.store.chunks import create_array, write_array
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_bases, read_run, read_space, read_system

Facts = dict[str, Any]


def _write_basis(svd: Svd, inner: InnerProduct, item: Item, blocking: Blocking) -> Facts:
    (columns, size), nodes = svd.right.shape, inner.space.size
    modes = create_array(item, "modes", {"node": nodes, "mode": size}, (node_chunk(inner.space), size))
    write_modes(svd, modes, inner, blocking)
    write_array(item, "singular_values", ["mode"], svd.values[:size])
    return {"passes": svd.passes, "numerical_rank": numerical_rank(svd.values, (nodes, columns))}


def build_basis(
    catalog: Catalog, method: str, basis: str, size: int, seed: int, item: Item, blocking: Blocking
) -> Facts:
    system = read_system(catalog, method)
    inner = InnerProduct(read_space(catalog), form_of(basis))
    runs = tuple(read_run(catalog, run, run.train_count) for run in catalog.runs if run.train_count)
    matrix = SnapshotMatrix(runs, tuple(system.fields[name].value for name in system.bases[basis]), inner)
    return _write_basis(randomized_svd(matrix, size, blocking, seed), inner, item, blocking)


def build_operators(catalog: Catalog, method: str, item: Item, blocking: Blocking) -> Facts:
    moments = project_system(
        read_system(catalog, method), read_bases(catalog, method), read_space(catalog), blocking
    )
    for name, moment in moments.items():
        write_array(item, name, [f"{basis}_{axis}" for axis, basis in enumerate(name.split("-")[1:])], moment)
    return {}


def project_runs(
    catalog: Catalog,
    basis: str,
    modes: str,
    fields: tuple[str, ...],
    numbers: Sequence[int],
    item: Item,
    blocking: Blocking,
) -> Facts:
    runs = tuple(read_run(catalog, catalog.runs[n], catalog.runs[n].timeline["count"]) for n in numbers)
    inner = InnerProduct(read_space(catalog), form_of(basis))
    projection = project_snapshots(finished_array(catalog, modes, "modes"), runs, fields, inner, blocking)
    for index, field in enumerate(fields):
        write_array(item, field, ["point", "time", "mode"], projection.coordinates[:, index])
        write_array(item, f"{field}_missed", ["point", "time"], projection.missed[:, index])
    return {}


def build_jacobian_basis(
    catalog: Catalog,
    projections: dict[str, list[int]],
    rank: int,
    size: int,
    seed: int,
    item: Item,
    blocking: Blocking,
) -> Facts:
    """`projections` are the items that hold the training runs in the cotangent-lift basis."""
    runs = [catalog.runs[number] for numbers in projections.values() for number in numbers]
    paths = (path for name in projections for path in finished_array(catalog, name, "q")[..., :rank])
    training = [path[: run.train_count] for path, run in zip(paths, runs, strict=True)]
    forces = Forces(
        read_system(catalog, "spdeim").nodal_rates["p"],
        read_bases(catalog, "spdeim")[STATE_BASIS],
        rank,
        keep(np.concatenate(training), blocking.shelf),
        tuple((run.point, run.train_count) for run in runs),
        InnerProduct(read_space(catalog), "weights"),
    )
    svd = jacobian_svd(forces, size, blocking, seed)
    discard(forces.coordinates)
    return _write_basis(svd, forces.inner, item, blocking)


def build_samples(catalog: Catalog, sampled: str, state: str, item: Item, blocking: Blocking) -> Facts:
    modes, phi = (finished_array(catalog, name, "modes") for name in (sampled, state))
    # The greedy choice is sequential, so one worker makes it.
    select = partial(select_samples, modes, phi, read_space(catalog))
    (samples,) = blocking.map(select, [replace(blocking, map=map)])
    dimensions = {"nodes": ["sample"], "modes": ["sample", "mode"], "state": ["sample", "state_mode"]}
    for name, values in asdict(samples).items():
        write_array(item, name, dimensions.get(name, ["mode"]), values)
    return {}
