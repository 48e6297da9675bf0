"""Waves and the Schrödinger equation on liftrom's own elements, against closed forms."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import eigsh
from scipy.special import j0, jn_zeros
from skfem.io.meshio import to_meshio

from liftrom.spaces.cells import SHAPES
from support.command import REPOSITORY
from support.full_model import relative
from support.meshes import saved, unit_body
from support.problems import checked, snapshots

BESSEL = jn_zeros(0, 1)[0]


def wave(mesh, *boundary, step=0.1, end=1, **model):
    return {
        "model": {"potential": 0, "q0": 0} | model,
        "mesh": mesh | {"boundary": list(boundary)},
        "time": {"step": step, "end": end},
    }


def lowest_frequency(mesh):
    free = mesh.nodal_weights > 0
    return eigsh(mesh.stiffness[free][:, free], 1, mesh.mass[free][:, free], sigma=0)[0][0] ** 0.5


def test_a_drum_from_gmsh_rings_at_the_bessel_frequency(tmp_path):
    mesh, rim = {"file": str(REPOSITORY / "examples/drum.msh")}, {"on": "rim", "dirichlet": 0}
    start = j0(BESSEL * np.hypot(*checked(wave(mesh, rim))[0].space.positions.T))
    np.save(tmp_path / "start.npy", start)
    problem, _ = checked(wave(mesh, rim, step=0.005, end=3, q0={"file": str(tmp_path / "start.npy")}))
    times = problem.runs[0].timeline.times
    assert relative(snapshots(problem)[0], np.outer(np.cos(BESSEL * times), start)) < 1e-3


@pytest.mark.parametrize("order", [1, 2])
def test_the_drum_converges_at_twice_the_order_of_its_elements(order, tmp_path):
    errors = []
    for level in (2, 3):
        disc = to_meshio(skfem.MeshTri2.init_circle(level), encode_cell_data=False)
        meshio.write(path := tmp_path / f"{level}.msh", disc, "gmsh22", binary=False)
        problem, _ = checked(wave({"file": str(path), "order": order}, {"on": "all", "dirichlet": 0}))
        errors.append(abs(lowest_frequency(problem.space) - BESSEL))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", SHAPES)
def test_each_element_converges_at_its_order(kind, order, tmp_path):
    errors = []
    for count in (4, 8):
        mesh = {"file": saved(tmp_path / f"{count}.vtu", unit_body(kind, count)), "order": order}
        space = checked(wave(mesh, {"on": "all", "dirichlet": 0}))[0].space
        errors.append(abs(lowest_frequency(space) - np.pi * len(space.axis_names) ** 0.5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.25)


def test_moving_boundaries_a_medium_and_losses_converge_in_the_step():
    """q = (x² + y) sin t lies in the elements, so only the step is left to err."""
    source = (
        "(1 + x) * (x**2 + y) * (0.3 * cos(t) - sin(t)) - 4 * (2 + 4 * x) * sin(t) - 0.2 * cos(t)"
        " + ((x**2 + y) * sin(t))**3"
    )
    boundaries = (
        {"on": {"y": 0}, "neumann": "-sin(t) - cos(t) / (40 + 40 * x)"},
        *({"on": on, "dirichlet": "(x**2 + y) * sin(t)"} for on in ({"x": 0}, {"x": 1}, {"y": 1})),
    )
    model = {"density": "1 + x", "wave_speed": 2, "damping": 0.3, "viscosity": 0.1, "source": source}
    errors = []
    for step in (0.04, 0.02):
        mesh = {"box": [[0, 1], [0, 1]], "cells": 2, "order": 2}
        problem, _ = checked(wave(mesh, *boundaries, step=step, potential="q**4 / 4", p0="x**2 + y", **model))
        (x, y), times = problem.space.positions.T, problem.runs[0].timeline.times
        errors.append(relative(snapshots(problem)[0], np.outer(np.sin(times), x**2 + y)))
    assert errors[1] < 1e-4 and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_coupled_fields_each_take_their_own_boundary_value():
    fields = {"a": {"start": "1 + sin(pi * x)"}, "b": {"start": "2 * x - sin(pi * x)"}}
    study = wave(
        {"box": [0, 1], "cells": 12, "order": 2}, {"on": "all", "dirichlet": [1, "2 * x"]}, step=0.005
    )
    study["model"] = {"potential": "(a - b + 2 * x - 1)**2", "fields": fields}
    problem, _ = checked(study)
    x, times = problem.space.positions[:, 0], problem.runs[0].timeline.times
    swing = np.outer(np.cos(np.sqrt(np.pi**2 + 4) * times), np.sin(np.pi * x))
    assert snapshots(problem)[:2] == pytest.approx(np.stack([1 + swing, 2 * x - swing]), abs=3e-4)


def test_schrodinger_takes_complex_values_and_slopes_at_its_boundary():
    study = wave({"box": [0, 1], "cells": 10, "order": 2}, step=0.002, end=0.2)
    study["mesh"]["boundary"] = [
        {"on": {"x": 0}, "dirichlet": "exp(-5j * t)"},
        {"on": {"x": 1}, "neumann": "2j * exp(2j * x - 5j * t)"},
    ]
    study["model"] = {"equation": "schrodinger", "potential": "rho**2 / 2", "psi0": "exp(2j * x)"}
    problem, _ = checked(study)
    (real, imaginary), times = snapshots(problem), problem.runs[0].timeline.times
    assert (
        relative(real + 1j * imaginary, np.exp(2j * problem.space.positions.T - 5j * times[:, None])) < 1e-4
    )
