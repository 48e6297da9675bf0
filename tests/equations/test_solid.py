import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation
from sympy import Rational

from liftrom.equations.solid import displacement_slopes, energy_in_slopes, material_energy
from liftrom.solvers.derivation import discrete_equation
from liftrom.solvers.full_order import StepFailed, solve_in_chunks
from liftrom.solvers.rates import Rates
from liftrom.symbolic.evaluation import evaluate
from support.full_model import formula, relative
from support.meshes import CLAMP, bar
from support.problems import checked, snapshots


def stored(energy, deformation):
    slopes = displacement_slopes(len(deformation))
    values = (deformation - np.eye(len(deformation))).ravel()
    return float(evaluate(energy, {name.name: value for name, value in zip(slopes, values, strict=True)}))


def displacements(study):
    problem, _ = checked(study)
    return snapshots(problem)[0].reshape(-1, *problem.space.shape), problem.space.body.points


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("material", ["saint-venant-kirchhoff", "neo-hookean"])
def test_a_rigid_rotation_stores_no_energy_and_small_strains_obey_hooke(material, dimension):
    energy, linear = (
        material_energy(m, Rational(7), Rational(3, 10), dimension) for m in (material, "linear")
    )
    turn = Rotation.from_rotvec([0.7 * (dimension - 2), 0, 1.9]).as_matrix()[:dimension, :dimension]
    strained = np.eye(dimension) + 1e-4 * np.random.default_rng(0).normal(size=turn.shape)
    assert stored(energy, turn) == pytest.approx(0, abs=1e-14)
    assert stored(energy, turn @ strained) == pytest.approx(stored(linear, strained), rel=1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_invariants_are_those_of_the_mesh_s_own_dimension(dimension):
    deformation = np.eye(dimension) + 0.3 * np.random.default_rng(1).normal(size=(dimension, dimension))
    c = deformation.T @ deformation
    expected = [c.trace(), (c.trace() ** 2 - (c @ c).trace()) / 2, np.linalg.det(deformation)]
    found = [stored(energy_in_slopes(formula(name), dimension), deformation) for name in ("I1", "I2", "J")]
    assert found == pytest.approx(expected)


def test_a_body_that_starts_rigidly_turned_stays_at_rest():
    turned = ["(cos(2) - 1) * x - sin(2) * y", "sin(2) * x + (cos(2) - 1) * y"]
    u, _ = displacements(bar(boundary=(), u0=turned))
    assert abs(u - u[0]).max() < 1e-10 < 1 < abs(u[0]).max()


def test_the_steel_beam_matches_an_independent_implementation():
    problem, _ = checked("steel-beam", "parameters={train={a=750}}")
    u = snapshots(problem)[0].reshape(-1, *problem.space.shape)
    centre = abs(problem.space.body.points - [0.5, 0.005]).sum(axis=1).argmin()
    assert u[[100, 200, 400, 800], centre, 1] == pytest.approx(
        [0.009056, 0.006155, 0.011386, 0.0009], abs=1e-6
    )


def test_a_traction_and_a_displacement_stretch_a_bar_on_rollers_alike():
    """With λ = μ = 4, a stretch of 1.2 has a strain of 0.22, -1/3 of it across, and 32/3 of it as stress."""
    rollers = [{"on": {"x": 0}, "dirichlet": [0, "free"]}, {"on": {"y": 0}, "dirichlet": ["free", 0]}]
    ramp = "tanh(t / 2)**2"
    for pull in ({"traction": [f"1.2 * 0.22 * 32/3 * {ramp}", 0]}, {"dirichlet": [f"0.4 * {ramp}", "free"]}):
        u, points = displacements(bar([*rollers, {"on": {"x": 2}} | pull], end=30, viscosity=0.5, damping=2))
        assert u[-1] == pytest.approx(points * [0.2, np.sqrt(1 - 0.44 / 3) - 1], abs=1e-5)


def test_each_step_solves_the_midpoint_rule_and_a_run_resumes():
    shaken = {"on": {"x": 0}, "dirichlet": [0, "0.02 * t**2"]}
    more = {
        "density": "1 + x",
        "damping": 0.1,
        "stiffness_damping": 0.01,
        "source": [0, "-0.2 * y * cos(t * x)"],
    }
    problem, _ = checked(bar([shaken], step=0.25, end=5, **more))
    mesh, timeline, states = problem.space, problem.runs[0].timeline, snapshots(problem)
    rates, free = Rates(discrete_equation(problem.equation, mesh)), mesh.nodal_weights > 0
    for n, (before, after) in enumerate(zip(states.swapaxes(0, 1), states.swapaxes(0, 1)[1:], strict=False)):
        force = rates.rate((before + after).ravel() / 2, {}, 0.25 * (n + 0.5))
        assert (rates.mass_at({}) @ (after - before)[1])[free] == pytest.approx(0.25 * force[free], abs=1e-9)
    resumed = next(solve_in_chunks(problem.equation, mesh, {}, timeline, states[:, 9], 11, done=10))
    assert relative(resumed, states[:, 10:]) < 1e-9


def test_rayleigh_damping_takes_each_mode_down_at_its_own_rate():
    problem, _ = checked(bar(material="linear", density=2, damping=0.3, stiffness_damping=0.02))
    rates, free = Rates(discrete_equation(problem.equation, problem.space)), problem.space.nodal_weights > 0
    stiffness, damping, mass = (
        matrix[free][:, free]
        for matrix in (*np.hsplit(-rates.linear({}).toarray(), 2), rates.mass_at({}).toarray())
    )
    squares, modes = eigh(stiffness, mass)
    assert modes.T @ damping @ modes == pytest.approx(np.diag(0.3 + 0.02 * squares), abs=1e-9)


def test_a_load_that_rises_from_below_round_off_does_not_stall_a_thin_rubber_strip():
    moves = []
    for material in ("neo-hookean", "linear"):
        study = bar(
            material=material, young=1e9, step=0.002, end=0.2, source=[0, "exp(-((t - 0.2) / 0.02)**2)"]
        )
        study["mesh"] |= {"box": [[0, 1], [0, 0.005]], "cells": [10, 1]}
        moves.append(displacements(study)[0][..., 1])
    assert relative(*moves) < 1e-4


def test_an_element_that_turns_inside_out_is_named_with_its_time_and_a_step():
    crushed = bar([CLAMP, {"on": {"x": 2}, "traction": [-6, 0]}], step=0.02)
    with pytest.raises(StepFailed, match=r"inside out at t = 0\.\d+, near x=1\.9\d*, y=.* such as 0\.005"):
        snapshots(checked(crushed)[0])


def test_a_step_without_a_solution_is_named_with_its_time_and_place():
    study = {
        "model": {"potential": "-exp(q)", "q0": "4 * exp(-20 * (x - 0.75)**2)", "wave_speed": 0.01},
        "mesh": {"box": [0, 1], "cells": 16},
        "time": {"step": 0.1, "end": 2},
    }
    with pytest.raises(
        StepFailed, match=r"did not converge at t = 0\.[23], .* near x=0\.75.* such as 0\.025"
    ):
        snapshots(checked(study)[0])
