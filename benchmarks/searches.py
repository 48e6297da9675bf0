"""A whole search over ranges, beside a study that is told its final runs, rank and sites."""

import math
import shutil
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks import problems
from benchmarks.problems import Study
from benchmarks.timing import Row
from liftrom.store.catalog import read_catalog
from liftrom.study.loading import load_study
from liftrom.study.problem import Problem, RunSpec, make_problem
from liftrom.tasks.budget import Budget
from liftrom.tasks.execution import carry_out
from liftrom.tasks.plan import Plan


def _seconds(problem: Problem, store: Path) -> float:
    """Without the start-up and the report, which both sides share and which would flatter the ratio."""
    shutil.rmtree(store, ignore_errors=True)
    began = time.perf_counter()
    carry_out(Plan(Budget(problem, math.inf, 1), store))
    return time.perf_counter() - began


def _listed(study: Study, store: Path) -> Problem:
    """The problem whose one model is that with which the search in this store ended."""
    catalog = read_catalog(store)
    rom = catalog.roms[0]
    reduce = {"ranks": [rom.rank], "methods": [rom.method], "basis": "balanced"}
    reduce |= {"cubature_factors": [rom.factor]} if rom.factor else {}
    reduce |= {"windows": len(catalog.item(rom.windows).facts["ranks"])} if rom.windows else {}
    # A study file lists only products of values, so the runs are put in afterwards.
    values = {name: sorted({run.point[name] for run in catalog.runs}) for name in catalog.parameters}
    problem = make_problem(load_study(study | {"parameters": {"train": values}, "reduce": reduce}))
    runs = [RunSpec(dict(run.point), problem.runs[0].timeline, run.train_count) for run in catalog.runs]
    return replace(problem, runs=runs)


def rows(folder: Path) -> Iterator[Row]:
    store = (folder := folder / "searches") / "store.zarr"
    studies = {
        "ring": problems.RING,
        "layer": problems.LAYER,
        "a stiff string's narrow range": problems.stiff_string(folder, narrow=True),
    }
    for name, study in studies.items():
        brief = problems.changed(
            study, time={"end": load_study(study).time.step * 40}, reduce={"max_runs": 4}
        )
        _seconds(make_problem(load_study(brief)), store)  # It compiles.
        search = _seconds(make_problem(load_study(study)), store)
        listed = _seconds(problem := _listed(study, store), store)
        detail = f"{search:.3g} s against {listed:.3g} s, for {len(problem.runs)} runs; goal 2"
        yield Row(f"the search of {name}: a study that lists its outcome", search / listed, detail, most=4)
    shutil.rmtree(folder)
