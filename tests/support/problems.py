"""Studies, taken as far as the checks before a run."""

import warnings

import numpy as np

from liftrom.solvers.full_order import solve_in_chunks
from liftrom.study.loading import load_study
from liftrom.study.problem import check_runs, make_problem


def checked(tables, *overrides):
    """The problem, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = make_problem(study := load_study(tables, overrides))
        check_runs(study, problem, problem.runs)
    return problem, "\n".join(str(each.message) for each in caught)


def snapshots(problem, number=0, chunk=7):
    """(fields, times, nodes)"""
    run = problem.runs[number]
    if run.imported:
        return np.concatenate(list(run.imported.chunks(chunk)), axis=1)
    state = problem.start.state(problem.space, run.point)
    return next(
        solve_in_chunks(problem.equation, problem.space, run.point, run.timeline, state, run.timeline.count)
    )
