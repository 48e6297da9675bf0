"""Building bases and operators."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import lapack, svd

from benchmarks.timing import Row, against, timed
from liftrom.arrays import Array, spans
from liftrom.bases.blocking import Blocking
from liftrom.bases.jacobian import Forces, jacobian_svd
from liftrom.bases.svd import write_modes
from liftrom.flows import run_study
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
from liftrom.flows.runtime.workers import Pool
from liftrom.reduction.projected_forms import triple_products
from liftrom.spaces.space import InnerProduct, row_blocks
from liftrom.store.catalog import Catalog, read_catalog
from liftrom.store.chunks import StoredArray
from liftrom.store.items import Item
from liftrom.store.restore import finished_array, read_projected, read_space, read_system
from liftrom.tasks.bases import build_basis


def _residual(modes: Array, a: Array) -> float:
    q = np.linalg.qr(modes)[0]
    inside = q.T @ a
    return float(np.sqrt(sum(((a[rows] - q[rows] @ inside) ** 2).sum() for rows in spans(len(a), 4000))))


def _joint_basis(catalog: Catalog) -> Iterator[Row]:
    run = catalog.runs[0]
    q1, q2, phi, varphi = (
        da.from_zarr(catalog.item(run.item).folder / name)[: run.train_count].T
        for name in ("q1", "q2", "phi", "varphi")
    )
    joint = da.concatenate([phi, varphi, q1**2 + q2**2], axis=1).rechunk({1: -1})
    with (
        dask_client(ClusterChoice(workers=2)) as client,
        TemporaryDirectory(dir=catalog.root.parent) as folder,
    ):
        blocking = Blocking(
            row_blocks(read_space(catalog)), 3e8, partial(Pool(client, 2).map, label="svd"), Path(folder)
        )
        item = Item(Path(folder), "basis")
        (ours, _), (peer, theirs) = timed(
            lambda: build_basis(
                catalog, read_system(catalog, "lifted"), "joint", {}, 60, 0, None, item, blocking
            ),
            lambda: client.compute(
                da.linalg.svd_compressed(joint, 60, iterator="QR", n_power_iter=1, seed=0)[0]
            ).result(),
            repeats=3,
        )
        modes = StoredArray(item, "modes")[...]
    a = joint.compute(scheduler="synchronous")
    triangle = np.triu(lapack.dgeqrt(64, a)[0][: a.shape[1]])
    optimum = np.linalg.norm(svd(triangle, compute_uv=False)[60:])
    excess = [_residual(basis, a) / optimum for basis in (modes, theirs)]
    note = f"residuals {excess[0]:.4f} and {excess[1]:.4f} of the optimum"
    yield against(
        "KGZ joint basis, rank 60: dask svd_compressed", ours, peer, note, must=2.5, agree=excess[0] <= 1.01
    )
    set_log_levels({"pymor": "ERROR"})
    began = time.perf_counter()
    found = pod(NumpyVectorSpace.from_numpy(a), modes=60)[0].to_numpy()
    spent = time.perf_counter() - began
    note = f"{found.shape[1]} modes, residual {_residual(found, a) / optimum:.2f}"
    yield against("the same: pyMOR pod, once, in memory, one thread", ours, spent, note)


def _tensor(catalog: Catalog) -> Row:
    bases = read_projected(catalog, "lifted").bases
    square = np.random.default_rng(0).standard_normal((2000, 2000))
    joint, phi = (np.ascontiguousarray(bases[name][:, :60]) for name in ("joint", "state"))
    (ours, _), (product, _) = timed(lambda: triple_products(joint, phi, phi), lambda: square @ square)
    rate, peak = 2 * len(phi) * 60 * (60 * 61 // 2) / ours, 2 * 2000**3 / product
    detail = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s, counting one half of the symmetric tensor"
    return Row("KGZ tensor projection, r = 60: the matrix-product rate", rate / peak, detail, must=0.5)


def _jacobians(catalog: Catalog) -> Row:
    run, space = catalog.runs[0], read_space(catalog)
    phi = read_projected(catalog, "psd").bases["state"][:, :2]
    inner = InnerProduct(space, "weights")
    blocking = Blocking(row_blocks(space))
    coordinates = inner.weighted(finished_array(catalog, run.item, "q")[: run.train_count], slice(None)) @ phi
    forces = Forces(
        read_system(catalog, "psd").forces[0].derivatives[0],
        "q",
        phi,
        None,
        2,
        coordinates,
        (({}, np.zeros(run.train_count)),),
        inner,
    )
    modes = np.empty((space.size, 4))
    ((ours, _),) = timed(lambda: write_modes(jacobian_svd(forces, 4, blocking), modes, inner, blocking))
    began = time.perf_counter()
    formed = (np.sin(phi @ coordinates.T)[:, :, None] * phi[:, None]).reshape(space.size, -1)
    optimum = np.linalg.norm(svd(formed, full_matrices=False)[1][4:])
    spent, excess = time.perf_counter() - began, _residual(modes, formed) / optimum
    return against(
        "spdeim basis, sine-gordon-2d, r = 2: formed, dense SVD, once",
        ours,
        spent,
        f"residual {excess:.4f}",
        agree=excess <= 1.01,
    )


def rows(folder: Path) -> Iterator[Row]:
    kgz = read_catalog(run_study("kgz-2d", folder / "kgz-2d.zarr", until="bases"))
    yield _tensor(kgz)
    yield from _joint_basis(kgz)
    settings = ["reduce.ranks=[2, 20, 30]", "reduce.methods=[lifted, psd]", "reduce.estimate=false"]
    store = run_study(
        "sine-gordon-2d", folder / "sine-gordon-2d.zarr", overrides=settings, until="bases", workers=0
    )
    yield _jacobians(read_catalog(store))
