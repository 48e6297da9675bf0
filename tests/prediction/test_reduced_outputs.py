"""Each quick way to an output must give what the plain reading of the reconstructed fields gives."""

from types import SimpleNamespace

import numpy as np
import pytest

from liftrom.equations import patches
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.prediction.reduced_outputs import ReducedOutputs
from liftrom.reduction.trajectories import Trajectories
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*no expression uses it")
RANK, TIMES = 3, np.array([0.0, 0.4, 0.9])
WAVE = {"potential": "q**2", "q0": "0"}
MOVING = [{"dirichlet": ["a*sin(t)*y", "1 + y"]}, {"low": {"neumann": "t*x"}, "high": {"dirichlet": "a"}}]
ON_A_PLANE = [
    "q",
    "a*(q_x**2 + q_y**2)/2 + p**2/2",
    "(q - t*x)**2 + sin(y)*p*q_x + 3",
    "heaviside(x - 0.4)*q*p",
]
CASES = {
    "moving ends": (
        {"model": WAVE, "grid": {"domain": [[0, 1], [0, 2]], "points": [9, 7], "boundary": MOVING}},
        ON_A_PLANE,
    ),
    "no value at the centre": (
        {
            "model": WAVE,
            "grid": {"domain": [0, 1], "points": 12, "symmetry": "polar", "boundary": "dirichlet"},
        },
        ["q/r + q_r**2"],
    ),
    "complex": (
        {
            "model": {"equation": "schrodinger", "potential": "rho**2", "psi0": "1"},
            "grid": {"domain": [0, 1], "points": 12, "boundary": "periodic"},
        },
        ["x*rho", "abs(psi_x)**2"],
    ),
    "mesh": ({"model": WAVE, "mesh": {"box": [[0, 1], [0, 2]], "cells": [3, 2], "order": 2}}, ON_A_PLANE),
}


def compared(tables, outputs):
    """The reduced outputs of random modes, once they have agreed with the plain reading."""
    study = tables | {"time": {"step": 0.01, "end": 1}, "parameters": {"train": {"a": [0.5, 2]}}}
    problem, rng = make_problem(load_study(study | {"outputs": outputs}, ())), np.random.default_rng(0)
    names, size, points = problem.equation.fields, problem.space.size, [run.point for run in problem.runs]
    modes, means, coordinates = (
        {name: rng.standard_normal(shape) for name in names}
        for shape in ((size, RANK), size, (len(points), len(TIMES), RANK))
    )
    model = SimpleNamespace(
        space=problem.space,
        system=SimpleNamespace(fields=dict.fromkeys(names, SimpleNamespace(mean="mean"))),
        modes=lambda name, nodes: modes[name][nodes],
        mean=lambda name, nodes: means[name][nodes],
    )
    reduced = ReducedOutputs(model, problem.equation, problem.outputs)
    for rotations in ({}, *({names[0]: rng.standard_normal((RANK, RANK))} for _ in range(2)), {}):
        fields = {n: coordinates[n] @ (modes[n] @ rotations.get(n, np.eye(RANK))).T + means[n] for n in names}
        expected = OutputEvaluator(problem.equation, problem.space, problem.outputs).read(
            lambda name, nodes, fields=fields: lambda some, when: fields[name][some, when][..., nodes],
            points,
            TIMES,
        )
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(
            reduced.read(Trajectories.stored(coordinates, rotations), points, TIMES), expected, 1e-10, 1e-10
        )
    if reduced.cheap:
        model.modes = model.mean = None
        np.testing.assert_allclose(
            reduced.read(Trajectories.stored(coordinates), points, TIMES), expected, 1e-10, 1e-10
        )
    return reduced


@pytest.mark.parametrize("case", CASES)
def test_a_quadratic_integral_needs_no_nodes_once_it_is_prepared(case, monkeypatch):
    monkeypatch.setattr(patches, "_PATCH_NODES", 30)
    tables, integrands = CASES[case]
    assert compared(tables, {f"o{n}": {"integral": own} for n, own in enumerate(integrands)}).cheap


@pytest.mark.parametrize("value", ["q", "2*q_x - x*q + p + y", "a*q", "q**2 + t", "x"])
@pytest.mark.parametrize("at", [[[0.5, 1], [0.4, 0.7]], [[0.5, 1], [0.01, 2]]])
def test_values_need_no_nodes(value, at):
    assert compared(CASES["moving ends"][0], {"o": {"value": value, "at": at}}).cheap


@pytest.mark.parametrize("costly", [{"integral": "q**2*p"}, {"integral": "sech(x - a)*q"}, {"max": "q"}])
def test_all_else_takes_a_pass_over_the_nodes(costly):
    outputs = {"first": {"integral": "q"}, "costly": costly, "last": {"value": "p", "at": [0.5, 1]}}
    assert not compared(CASES["moving ends"][0], outputs).cheap
