"""A small study for each kind of equation, as a user would state it, and running one in memory."""

import math
from contextlib import contextmanager

import liftrom
from liftrom.store.location import in_memory
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out
from liftrom.tasks.plan import Plan

LINE = {"domain": [-10, 10], "points": 120, "boundary": "periodic"}
WALLS = LINE | {"boundary": "dirichlet"}


@contextmanager
def stored(study, workers=1):
    """Without a report, or files."""
    with in_memory() as root:
        carry_out(Plan(Budget(make_problem(load_study(study)), math.inf, workers), root))
        yield liftrom.open(root)


def results_of(study):
    with stored(study) as store:
        return store.results()


def _study(model, grid=LINE, a=(0.9, 1.1), test=1.0, end=3, rank=14, lifts=True):
    return {
        "model": model,
        "grid": grid,
        "time": {"step": 0.002, "end": end, "save_every": 20, "step_error": False},
        "parameters": {"train": {"a": list(a)}, "test": {"a": [test]}},
        "reduce": {"ranks": [rank], "methods": ["cubature", "psd"] + ["lifted"] * lifts},
    }


KINDS = {
    "damped and driven": _study(
        {
            "potential": "(1 - 0.2*sech(x)) * (1 - cos(q))",
            "wave_speed": "1 + 0.02*a*x",
            "damping": "0.1 + 0.2*a*sech(x - 1)",
            "source": "0.1 + a * sin(2*t) * sech(x)",
            "q0": "0",
        },
        WALLS,
    ),
    "moving source": _study({"potential": "q^4/4", "source": "exp(-(x - a*t)^2)", "q0": "0"}),
    "moving impurity": _study(
        {"potential": "sech(x - a) * q^4", "wave_speed": "1 + 0.3*sech(x + a)", "q0": "sech(x)"}, rank=18
    ),
    "junction": _study(
        {"potential": "1 - cos(q)", "damping": 0.1, "source": "-0.2*a", "q0": "4*atan(exp(x))"},
        LINE | {"boundary": {"periodic": "2*pi"}},
        rank=8,
    ),
    "kink between fixed ends": _study(
        {"potential": "(q^2 - 1)^2/2", "q0": "tanh(0.7*a*x)"},
        LINE | {"boundary": {"dirichlet": [-1, 1]}},
        rank=10,
    ),
    "driven ends": _study(
        {"potential": "1 - cos(q)", "q0": "0"},
        {
            "domain": [0, 8],
            "points": 80,
            "boundary": {"low": {"dirichlet": "a*sin(t)^3"}, "high": {"neumann": "0.3*sin(t)^2"}},
        },
    ),
    "driven chain": _study(
        {"potential": "q_x^4/4 + q_x^3/3 + 0.1*q^2*q_x^2 + q^4", "q0": "0"},
        {"domain": [0, 20], "points": 39, "boundary": {"dirichlet": ["0.5*a*sin(t)^2", 0]}},
        rank=8,
        lifts=False,
    ),
    "toda": _study(
        {"potential": "exp(-q_x) + q_x - 1", "wave_speed": 0, "q0": "-a*tanh(x/2)"},
        {"domain": [-15, 15], "points": 30, "boundary": "neumann"},
        rank=8,
        lifts=False,
    ),
    "spherical": _study(
        {"potential": "(q^2 - 1)^2/4", "q0": "-1 + 2*a*exp(-r^2/4)"},
        {"domain": [0, 12], "points": 100, "symmetry": "spherical", "boundary": {"dirichlet": -1}},
        rank=10,
    ),
    "two fields": _study(
        {
            "potential": "(u^2 + v^2 - 1)^2/2 + v^2/8 + 0.1*u*v",
            "fields": {
                "u": {"start": "tanh(x/2)", "boundary": {"dirichlet": [-1, 1]}},
                "v": {"start": "0.6*a*sech(x/2)", "wave_speed": 0.8, "damping": 0.05, "boundary": "neumann"},
            },
        },
        WALLS,
        rank=12,
    ),
    "condensate": _study(
        {
            "equation": "schrodinger",
            "dispersion": 0.5,
            "potential": "(x^2 + y^2)*rho/2 + a*rho^2",
            "psi0": "exp(-(x - 0.5)^2 - y^2/2)",
        },
        {"domain": [[-5, 5], [-5, 5]], "points": 24, "boundary": "dirichlet"},
        end=1.6,
        lifts=False,
    ),
    "contact": _study(
        {"potential": "200 * max(-q - 0.3, 0)^2.5", "q0": "a*sin(pi*x)"},
        {"domain": [0, 1], "points": 60, "boundary": "dirichlet"},
        end=1.2,
        rank=8,
        lifts=False,
    ),
}
