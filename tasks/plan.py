"""From a problem to its inputs and runs, and then to its reduced models."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Sliceable, for_point, spans
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.grid import Grid
from liftrom.store.catalog import Catalog, RunEntry
from liftrom.store.items import digest
from liftrom.store.location import Location, subfolders
from liftrom.store.outputs import holders, output_keys
from liftrom.store.packing import pack, pack_grid, pack_mesh
from liftrom.study.problem import RunSpec
from liftrom.symbolic.expressions import format_expression
from liftrom.tasks import appraisals, checks, outputs, rounds, sweep
from liftrom.tasks.budget import Budget
from liftrom.tasks.ledger import Ledger
from liftrom.tasks.sizing import Sizing
from liftrom.version import __version__

Runs = list[tuple[RunSpec, RunEntry]]

_as_json = lru_cache(maxsize=8)(Timeline.to_json)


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
                space={}, start=None, runs=[], methods={}, roms=[], items={}, statement=pack(equation),
                lifting=reduction.lifting if reduction else None, judged=list(equation.judged),
                tolerance=reduction.tolerance if reduction else None, reduces=bool(reduction),
                ranges={name: list(bounds) for name, bounds in problem.ranges.items()},
                outputs=pack(problem.outputs), keeps_snapshots=problem.keeps_snapshots,
                doubts=list(problem.doubts), imported=any(run.imported for run in problem.runs),
            )
        )  # fmt: skip
        self._add_inputs()
        self._light = self.light
        search = (
            rounds.Search(self, budget, self._source, self._is_solved)
            if problem.ranges and reduction
            else None
        )
        self.runs = search.runs if search else problem.runs
        self._time_chunks = dict[Any, int]()
        self.catalog.runs.extend(map(self._entry, self.runs))
        runs = list(zip(self.runs, self.catalog.runs, strict=True))
        self.unsolved = self._add_runs(runs) if problem.keeps_snapshots else {}
        """The runs that are still to be solved or imported, by their items."""
        runs = [(run, entry) for run, entry in runs if entry.item not in failed]
        if problem.outputs:
            self._add_outputs([(run, entry) for run, entry in runs if entry.item not in self.unsolved])
        self.sized = budget
        """The budget for the bases as they now are, which may have outgrown the first ones."""
        if search:
            self.sized = search.plan(failed).budget
        elif reduction:
            (sizing := Sizing(self, budget, failed)).plan()
            self.sized = sizing.budget
        if not search or search.ended:
            if reduction and all(job.item.name in failed for job in self.pending()):
                appraisals.add_surveys(self, self.sized)
                appraisals.add_appraisals(self, self.sized)
            if solved := [(run, entry) for run, entry in runs if not run.imported]:
                first, chunk = solved[0][0], max(1, self._time_chunk(solved[0][0]) // 2)
                checks.add_checks(self, problem, [entry for _, entry in solved], self._inputs(first), chunk)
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
        if isinstance(space, Grid) and space.media:
            packed |= self._input("media", space.media)
        fields = {name: self._start_field(name, f) for name, f in start.fields.items()} if start else None
        self.catalog = replace(self.catalog, space=packed, start=fields)
        stated = self.catalog.statement if equation.identity is None else dict(equation.identity)
        self._source = [equation.name, stated, fields]

    def _inputs(self, run: RunSpec) -> list[str]:
        parts = [self.catalog.space, *({} if run.imported else self.catalog.start or {}).values()]
        return [part["item"] for part in parts if "item" in part]

    def _entry(self, run: RunSpec) -> RunEntry:
        source, timeline = run.imported.key if run.imported else self._source, _as_json(run.timeline)
        name = f"runs/{digest([self.catalog.space, source, run.point, timeline], self._inputs(run))}"
        return RunEntry(name, run.point, "train" if run.train_count else "test", timeline, run.train_count)

    def _is_solved(self, run: RunSpec) -> bool:
        return self.catalog.item(self._entry(run).item).finished

    def _time_chunk(self, run: RunSpec) -> int:
        """Once for like runs, of which a sweep may have thousands."""
        if (key := (run.timeline, bool(run.imported))) not in self._time_chunks:
            self._time_chunks[key] = self.budget.time_chunk(run)
        return self._time_chunks[key]

    def _add_runs(self, runs: Runs) -> dict[str, RunSpec]:
        for run, entry in runs:
            task = partial(sweep.import_run, run.imported) if run.imported else sweep.solve_run
            together = 1 if run.imported else self.budget.runs_at_once(run.timeline, len(runs))
            self.add_named(
                entry.item,
                sweep.label_of(entry, run.imported),
                self._inputs(run),
                partial(task, self._light, entry, self._time_chunk(run)),
                bytes=8.0
                * len(self.problem.equation.fields)
                * (run.timeline.count + 1)
                * self.problem.space.size,
                group=f"full model at {len(runs)} points" if together > 1 else None,
                together=together,
            )
        pending = {job.item.name for job in self.pending()}
        return {entry.item: run for run, entry in runs if entry.item in pending}

    def _add_outputs(self, runs: Runs) -> None:
        """Any item that has a run's outputs serves, so that other points or workers repeat nothing."""
        catalog, alike = self.catalog, defaultdict[Timeline, dict[str, tuple[RunSpec, RunEntry]]](dict)
        stored = (catalog.item(f"outputs/{key}") for key in subfolders(catalog.root / "outputs") or ())
        held = holders(catalog, [item for item in stored if item.finished])
        for item in dict.fromkeys(held[entry.item][0] for _, entry in runs if entry.item in held):
            self.add_named(item.name, item.attributes["label"], (), None)
        for run, entry in runs:
            if entry.item not in held:
                alike[run.timeline][entry.item] = run, entry
        for timeline, members in alike.items():
            due, size = list(members.values()), self.budget.runs_at_once(timeline, len(members))
            for batch in (due[some] for some in spans(len(due), size)):
                (run, first), more = batch[0], f" and {len(batch) - 1} more" * (len(batch) > 1)
                sources = [(entry, spec.imported) for spec, entry in batch]
                self.add(
                    "outputs",
                    [output_keys(catalog), [entry.item for _, entry in batch]],
                    f"outputs{for_point(first.point)}{more}",
                    self._inputs(run),
                    partial(outputs.measure_runs, self._light, sources, self._time_chunk(run)),
                    bytes=8.0 * len(batch) * len(catalog.outputs) * timeline.count,
                    group=f"outputs at {len(due)} points" if size > 1 else None,
                )
            if not catalog.keeps_snapshots:
                self.unsolved |= {name: run for name, (run, _) in members.items()}
