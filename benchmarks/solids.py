"""Reduced solids against our full model, and that against a plain SciPy Newton loop."""

import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import liftrom
from benchmarks.stepping import Clock, full_run, in_turns
from benchmarks.timing import Row, against, relative
from liftrom.arrays import Array
from liftrom.flows import run_study
from liftrom.kernels.newton_steps import TOLERANCE
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.elements import Quadrature, cell_quadrature
from liftrom.spaces.mesh import Mesh

_YOUNG, _DENSITY = 210e9, 7800
_PANEL = {
    "name": "steel-panel",
    "model": {
        "equation": "solid",
        "material": "saint-venant-kirchhoff",
        "young": _YOUNG,
        "poisson": 0.3,
        "density": _DENSITY,
        "source": [0, 0, f"{_DENSITY} * a"],
    },
    "mesh": {
        "box": [[0, 0.5], [0, 0.35], [0, 0.004]],
        "cells": [21, 15, 1],
        "order": 2,
        "boundary": [{"on": on, "dirichlet": 0} for on in ({"x": 0}, {"x": 0.5}, {"y": 0}, {"y": 0.35})],
    },
    "time": {"step": 5e-5, "end": 0.0075},
    "parameters": {"range": {"a": [2500, 7500]}},
    "reduce": {"tolerance": 1e-2},
    "outputs": {"centre": {"value": "uz", "at": [0.25, 0.175, 0.002]}},
}
"""A clamped panel with 10,701 free unknowns, which a sudden load bends by about its thickness."""
_KEPT_WHILE = 0.5
"""The plain loop keeps its factors while each correction is below this share of the last.

On the panel that is quicker than 0.2, and on the beam no slower.
"""


def plain_newton(mesh: Mesh, points: Quadrature, poisson: float, a: float, timeline: Timeline) -> Array:
    """The last displacement of a Saint Venant-Kirchhoff body under its weight, on the same elements."""
    free, d = mesh.nodal_weights[:: mesh.components] > 0, mesh.components
    shear, w, h = _YOUNG / (2 + 2 * poisson), points.weights, timeline.step / 2
    lame, eye = 2 * shear * poisson / (1 - 2 * poisson), np.eye(d)
    values = points.operators["value"][:, free]
    grad = sparse.vstack([points.operators[axis][:, free] for axis in mesh.axis_names], format="csr")
    mass, div = sparse.csr_array(values.T @ sparse.diags_array(_DENSITY * w) @ values), grad.T.tocsr()
    load = np.outer(values.T @ w, _DENSITY * a * eye[-1])

    def stress(u: Array) -> tuple[Array, Array]:
        slopes = (grad @ u).reshape(d, -1, d).transpose(2, 0, 1)
        strain = (slopes + slopes.swapaxes(0, 1) + np.einsum("kis,kjs->ijs", slopes, slopes)) / 2
        return slopes + eye[..., None], 2 * shear * strain + lame * np.trace(strain) * eye[..., None]

    def factored(u: Array) -> Any:
        f, s = stress(u)
        moduli = np.einsum("ik,jls->ikjls", eye, s) + lame * np.einsum("ijs,kls->ikjls", f, f)
        moduli += shear * (np.einsum("ils,kjs->ikjls", f, f) + np.einsum("jl,ims,kms->ikjls", eye, f, f))
        blocks = [
            [div @ sparse.block_array([list(map(sparse.diags_array, r)) for r in w * m]) @ grad for m in row]
            for row in moduli
        ]
        tangent = sparse.block_diag([mass] * d) + h * h * sparse.block_array(blocks)
        return splu(tangent.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    u = p = v = before = np.zeros_like(load)
    factors = factored(u)
    for _ in range((timeline.count - 1) * timeline.save_every):
        v, before, last = 2 * v - before, v, np.inf
        while last > TOLERANCE * (np.linalg.norm(v) + np.linalg.norm(u) / timeline.step):
            f, s = stress(u + h * v)
            force = div @ np.einsum("iks,kjs->jsi", f, s * w).reshape(-1, d)
            move = factors.solve((h * (load - force) - mass @ (v - p)).T.ravel()).reshape(d, -1).T
            if (change := np.linalg.norm(move)) > _KEPT_WHILE * last:
                factors, last = factored(u + h * v), np.inf
            else:
                v, last = v + move, change
        u, p = u + timeline.step * v, 2 * v - p
    whole = np.zeros(mesh.shape)
    whole[free] = u
    return whole.ravel()


def _rows(store: liftrom.Store, name: str, must: float, poisson: float, repeats: int) -> Iterator[Row]:
    verdict = store.verdict()
    rom = store.rom(**verdict["model"])
    trained, (low, high) = rom._trained, rom.training_range["a"]
    mesh, points = trained.model.space, [{"a": a} for a in np.linspace(low, high, 1000).tolist()]
    centre = store.study["outputs"]["centre"]["at"]

    def batch() -> float:
        began = time.perf_counter()
        rom.predict_many(points, probes=[centre], estimate=False)
        return (time.perf_counter() - began) / len(points)

    ours, peer = in_turns(lambda: in_turns(batch, repeats=3)[0], full_run(trained), repeats=repeats)
    note = f"r = {rom.rank}, from {verdict['full_runs']} runs; fresh error {verdict['worst_error']:.1e}"
    yield against(
        f"{name}, a point of predict_many: our full model",
        ours,
        peer,
        note,
        must=must,
        agree=verdict["worst_error"] <= 1e-2,
    )
    steps, a = (trained.timeline.count - 1) * trained.timeline.save_every, (low + high) / 2
    timeline, rest = replace(trained.timeline, count=2, save_every=steps), np.zeros((2, mesh.size))
    quadrature, ends = cell_quadrature(mesh.body), []

    def clock(run: Callable[[], Array]) -> Clock:
        def seconds() -> float:
            began = time.perf_counter()
            ends.append(run())
            return time.perf_counter() - began

        return seconds

    ours, peer = in_turns(
        clock(lambda: next(solve_in_chunks(trained.equation, mesh, {"a": a}, timeline, rest, 2))[0, -1]),
        clock(lambda: plain_newton(mesh, quadrature, poisson, a, timeline)),
        repeats=repeats,
    )
    apart = relative(*ends[:2])
    note = f"whole runs of {steps} steps, {apart:.0e} apart"
    yield against(f"{name}, our full model: plain SciPy Newton", ours, peer, note, must=2, agree=apart < 1e-6)


def _store(study: Any, path: Path) -> liftrom.Store:
    shutil.rmtree(path, ignore_errors=True)
    return liftrom.open(run_study(study, path, overrides=["time.step_error=false"], workers=0))


def rows(folder: Path) -> Iterator[Row]:
    yield from _rows(_store("steel-beam", folder / "beam.zarr"), "steel beam", 100, 0, repeats=5)
    yield from _rows(_store(_PANEL, folder / "panel.zarr"), "3D steel panel", 3000, 0.3, repeats=1)
