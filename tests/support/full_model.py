"""Short ways to state an equation and to run its full model."""

import re

import numpy as np

from liftrom.equations.statement import Condition
from liftrom.equations.waves import WaveField, waves
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.spaces.grid import Axis, Grid
from liftrom.symbolic.expressions import parse_expression


def formula(text):
    return parse_expression(text, None, allow_complex=True)


def field(name="q", given=(), **coefficients):
    return WaveField(name, f"{name}_t", given=given, **{k: formula(v) for k, v in coefficients.items()})


def end(side, kind, value=0, axis=0, of="q", **further):
    return Condition(of, axis, side, kind, formula(value), **further)


def wave(potential, *fields, ends=(), **coefficients):
    fields = fields or [field(**coefficients)]
    names = re.findall(r"\b\w+_[xyzr]+\b", potential)
    return waves(formula(potential), fields, {name: name.partition("_")[0] for name in names}, ends)


def line(low, high, points, boundary, symmetry=None):
    return Grid((Axis(low, high, points, boundary),), symmetry)


def solve(equation, space, timeline, state, point=None):
    """(fields, times, nodes)"""
    return next(solve_in_chunks(equation, space, point or {}, timeline, np.array(state), timeline.count))


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
