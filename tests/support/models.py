"""Small models in memory."""

import math
from dataclasses import replace

import numpy as np

from liftrom.equations.kgz import kgz
from liftrom.equations.start import Start
from liftrom.equations.waves import waves
from liftrom.prediction.batches import Request
from liftrom.reduction.energies import energies
from liftrom.reduction.operators import Operators
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.spaces.grid import Axis, Grid
from liftrom.spaces.space import ALL
from liftrom.store.location import in_memory
from liftrom.store.restore import read_trained
from liftrom.study.problem import Problem, RunSpec
from liftrom.study.reduction import plan_reduction
from liftrom.study.schema import ReduceTable
from liftrom.symbolic.expressions import parse_expression
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out
from liftrom.tasks.plan import Plan

OMEGA = 0.6
S = np.sqrt(1 - OMEGA**2)


def wave(potential):
    return waves(parse_expression(potential, None))


def line(points, reach=20, boundary="periodic"):
    return Grid((Axis(-reach, reach, points, boundary),))


def breather(x, t):
    return 4 * np.arctan(S / OMEGA * np.sin(OMEGA * t) / np.cosh(S * x))


def breather_start(x):
    return np.stack([0 * x, 4 * S / np.cosh(S * x)])


def solitary(x, t):
    """psi and phi of the KGZ solitary wave."""
    k = np.sqrt((1 + np.sqrt(5)) / 2)
    return (np.sqrt(10) - np.sqrt(2)) / 2 / np.cosh(k * x - t) * np.exp(1j * (x / k - t)), -2 / np.cosh(
        k * x - t
    ) ** 2


def solitary_start(grid):
    x = grid.coordinates(ALL)["x"]
    (psi, phi) = solitary(x, 0)
    rates = (np.array(solitary(x, 1e-5)) - solitary(x, -1e-5)) / 2e-5
    return Start(kgz(), {"psi0": psi, "psi_t0": rates[0], "phi0": phi, "phi_t0": rates[1].real}).state(
        grid, {}
    )


def solve(equation, space, timeline, state, point=None):
    return next(solve_in_chunks(equation, space, point or {}, timeline, state, timeline.count))


def train(equation, space, timeline, state, method, rank, point=None, change=None, **settings):
    """A model from the one pipeline. `change` may alter the method's system."""
    table = ReduceTable.model_construct(ranks=(rank,), methods=(method,), **{"estimate": False} | settings)
    reduction = plan_reduction(equation, space, [point or {}], table, rank, [timeline.scheme])
    if change:
        reduction = replace(reduction, systems={method: change(reduction.systems[method])})
    runs = [RunSpec(point or {}, timeline, timeline.count)]
    problem = Problem(equation, space, Start.of_state(equation, state), runs, reduction)
    with in_memory() as root:
        catalog = carry_out(Plan(Budget(problem, math.inf), root), "bases").catalog
        trained = read_trained(catalog, catalog.roms[0]).in_memory()
    return replace(trained, starts=(problem.start,))


def run(trained, points=None, **changes):
    """The trajectories. `changes` are attributes of the model, such as its integrator or timeline."""
    points = points or trained.training
    return Request(**vars(trained) | changes, points=points).run(points)[0]


def drift(trained, points=None, **changes):
    """Of the lifted energy's balance, over the energy of the motion."""
    operators = Operators(trained.model, points or trained.training)
    found = energies(operators, run(trained, points, **changes), changes.get("timeline", trained.timeline))
    return abs(found.lifted_change).max() / found.motion.min()


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
