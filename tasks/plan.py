"""From a problem to its inputs and runs, and then to its reduced models."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Sliceable, describe_point
from liftrom.spaces.grid import Grid
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.items import digest
from liftrom.store.location import Location
from liftrom.store.packing import pack, pack_grid, pack_mesh
from liftrom.study.problem import RunSpec
from liftrom.symbolic.expressions import format_expression
from liftrom.tasks import rounds, sweep
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.reductions import Reductions
from liftrom.version import __version__


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "sympy", "numba", "zarr", "dask", "prefect")
    return {"liftrom": __version__} | {name: version(name) for name in libraries}


class Plan(Ledger):
    """With a tolerance it depends on the results so far, and must be made anew until nothing is pending."""

    def __init__(self, budget: Budget, root: Location, failed: Collection[str] = ()) -> None:
        """Runs whose items have `failed` are left out of the evaluation."""
        self.budget, self.problem = budget, (problem := budget.problem)
        equation, reduction = problem.equation, problem.reduction
        super().__init__(
            Catalog(
                root, problem.name, problem.document, _versions(), equation.name, list(problem.runs[0].point),
                space={}, start=None, lifting=reduction and reduction.lifting, runs=[], methods={}, roms=[],
                items={}, statement=pack(equation), judged=list(equation.judged),
                tolerance=reduction and reduction.tolerance, ranges={n: list(r) for n, r in problem.ranges.items()},
            )
        )  # fmt: skip
        self._add_inputs()
        self._light = self.light
        search = rounds.Search(self, budget, self._source) if problem.ranges and reduction else None
        self.runs = search.runs if search else problem.runs
        self.catalog.runs.extend(map(self._run, self.runs))
        if reduction:
            reductions = Reductions(self, problem, reduction, failed)
            search.plan(reductions) if search else reductions.plan()
        self.catalog.items.update({name: job.label for name, job in self.jobs.items()})

    def _input(self, label: str, arrays: Mapping[str, Any]) -> dict[str, str]:
        key = {
            name: hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
            for name, values in arrays.items()
        }
        size = sum(values.nbytes for values in arrays.values())
        return {"item": self.add("inputs", key, label, (), partial(sweep.write_input, arrays), bytes=size)}

    def _start_field(self, name: str, field: Expr | Sliceable) -> dict[str, str]:
        if isinstance(field, Expr):
            return {"expression": format_expression(field)}
        return self._input(name, {"values": field})

    def _add_inputs(self) -> None:
        equation, space, start = self.problem.equation, self.problem.space, self.problem.start
        packed = pack_grid(space) if isinstance(space, Grid) else self._input("matrices", pack_mesh(space))
        fields = {name: self._start_field(name, f) for name, f in start.fields.items()} if start else None
        self.catalog = replace(self.catalog, space=packed, start=fields)
        stated = self.catalog.statement if equation.identity is None else dict(equation.identity)
        self._source = [equation.name, stated, fields]

    def _run(self, run: RunSpec) -> RunEntry:
        catalog, equation = self.catalog, self.problem.equation
        entry = RunEntry(
            "", run.point, "train" if run.train_count else "test", run.timeline.to_json(), run.train_count
        )
        inputs = [part["item"] for part in (catalog.space, *(catalog.start or {}).values()) if "item" in part]
        inputs = inputs[: "item" in catalog.space] if run.imported else inputs
        key = [catalog.space, run.imported.key if run.imported else self._source, run.point, entry.timeline]
        entry = replace(entry, item=f"runs/{digest(key, inputs)}")
        label = f"{'import' if run.imported else 'full model'} {describe_point(run.point)}".strip()
        task = partial(sweep.import_run, run.imported) if run.imported else sweep.solve_run
        work = partial(task, self._light, entry, self.budget.time_chunk(run))
        size = 8.0 * len(equation.fields) * (run.timeline.count + 1) * self.problem.space.size
        self.add("runs", key, label, inputs, work, bytes=size)
        return entry
