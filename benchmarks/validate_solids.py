"""Solids against independent figures: python -m benchmarks.validate_solids [CHECK ...]"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import liftrom
from benchmarks.timing import relative
from liftrom.flows import run_study

Figure = tuple[str, float, float]
"""What was measured, its value, and the most that it may be."""
_CENTRE = {0.005: 0.009056, 0.01: 0.006155, 0.02: 0.011386, 0.04: 0.000900}
"""The deflection of the steel beam's centre at a = 750, by time, from an independent NumPy implementation."""


def _run(study: Any, path: Path, *overrides: str) -> liftrom.Store:
    return liftrom.open(run_study(study, path, overrides=["time.step_error=false", *overrides], workers=0))


def steel_beam(folder: Path) -> Iterator[Figure]:
    store = _run("steel-beam", folder / "steel-beam-750.zarr", "parameters.test.a=750")
    outputs, verdict = store.outputs(a=750), store.verdict()
    found = outputs.centre.sel(time=list(_CENTRE), method="nearest").values.ravel()
    expected = np.array(list(_CENTRE.values()))
    yield "steel beam, the centre's four values", abs(found - expected).max() / expected.max(), 1e-3
    yield "steel beam, the worst error at fresh points", verdict["worst_error"], 1e-2
    yield "steel beam, the full runs", verdict["full_runs"], 12
    yield "steel beam, the energy balance", store.results().lifted_energy_drift.max(), 1e-10


def rubber_beam(folder: Path) -> Iterator[Figure]:
    """The example nonlinear_elasticity_global_rom of libROM, from each of its two starts."""
    starts = {"sheared": ("u0", "0.25 * s * x", 0.05), "struck": ("u_t0", "-s * sin(s * x) / 80", 0.1)}
    for name, (key, start, most) in starts.items():
        study = {
            "model": {
                "equation": "solid",
                "potential": "0.25 * (I1 / J - 2) / 2 + 5 * (J - 1)**2 / 2",
                "viscosity": 0.01,
                key: [0, start],
            },
            "mesh": {
                "box": [[0, 8], [0, 1]],
                "cells": [32, 4],
                "order": 2,
                "boundary": [{"on": {"x": 0}, "dirichlet": 0}],
            },
            "time": {"step": 0.01, "end": 5},
            "parameters": {"train": {"s": [0.9, 1.1]}, "test": {"s": 1}},
            "reduce": {"ranks": [24], "methods": ["cubature"]},
        }
        store = _run(study, folder / f"rubber-{name}.zarr")
        found, expected = store.fields("cubature", s=1).u_t[-1].values, store.snapshots(s=1).u_t[-1].values
        yield f"rubber beam, {name}, the final velocity at rank 24", relative(found, expected), most


def felupe_block(folder: Path) -> Iterator[Figure]:
    """A neo-Hookean bar that twists and bends, against FElupe's own mesh, elements and material."""
    import felupe

    young, poisson, density, step, steps = 10.0, 0.3, 1.2, 0.05, 40
    study = {
        "model": {
            "equation": "solid",
            "material": "neo-hookean",
            "young": young,
            "poisson": poisson,
            "density": density,
            "source": [0, 0, -0.1],
            "u_t0": [0, "-0.6 * x * (z - 0.4)", "0.6 * x * (y - 0.5) + 0.1 * x**2"],
        },
        "mesh": {
            "box": [[0, 3], [0, 1], [0, 0.8]],
            "cells": [4, 2, 2],
            "order": 2,
            "boundary": [{"on": {"x": 0}, "dirichlet": 0}],
        },
        "time": {"step": step, "end": step * steps},
    }
    ours = _run(study, folder / "felupe.zarr").snapshots()
    mesh = (
        felupe.Cube(b=(3, 1, 0.8), n=(5, 3, 3))
        .add_midpoints_edges()
        .add_midpoints_faces()
        .add_midpoints_volumes()
    )
    field = felupe.FieldContainer([felupe.Field(felupe.RegionTriQuadraticHexahedron(mesh), dim=3)])
    shear = young / (2 + 2 * poisson)
    material = felupe.NeoHookeCompressible(mu=shear, lmbda=2 * shear * poisson / (1 - 2 * poisson))
    body, (x, y, z), h = felupe.SolidBody(material, field, density=density), mesh.points.T, step / 2
    mass, free = body.assemble.mass(), np.repeat(x > 1e-9, 3)
    load = mass @ np.tile([0, 0, -0.1 / density], len(x))
    p = np.column_stack([0 * x, -0.6 * x * (z - 0.4), 0.6 * x * (y - 0.5) + 0.1 * x**2]).ravel() * free
    history = [np.zeros_like(p)]
    for _ in range(steps):
        v, move = p.copy(), p
        while abs(move).max() > 1e-11:
            field[0].values[:] = (history[-1] + h * v).reshape(-1, 3)
            residual = h * (load - body.assemble.vector(field).toarray().ravel()) - mass @ (v - p)
            tangent = (mass + h * h * body.assemble.matrix(field))[free][:, free]
            v[free] += (move := splu(tangent.tocsc()).solve(residual[free]))
        history.append(history[-1] + step * v)
        p = 2 * v - p
    order = KDTree(mesh.points).query(np.column_stack([ours.x, ours.y, ours.z]))[1]
    expected = np.reshape(history, (steps + 1, -1, 3))[:, order]
    what = f"3D neo-Hookean bar, displaced by up to {abs(expected).max():.2g}, against FElupe"
    yield what, relative(ours.u.values, expected), 1e-4


CHECKS = {check.__name__: check for check in (steel_beam, rubber_beam, felupe_block)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(CHECKS), help=f"of {', '.join(CHECKS)}")
    parser.add_argument("--folder", type=Path, default=Path("build/validation"), help="where the stores go")
    arguments, missed = parser.parse_args(), []
    for check in arguments.checks:
        for what, value, most in CHECKS[check](arguments.folder):
            print(f"{what}: {value:.2g}, at most {most:g}", flush=True)
            missed += [what] * (not value <= most)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else None)


if __name__ == "__main__":
    main()
