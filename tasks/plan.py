"""From a problem to the items that it needs, each keyed by just what determines it."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Sliceable, describe_point, spans
from liftrom.bases.jacobian import sample_count
from liftrom.equations.former import STATE_BASIS, form_of
from liftrom.readers.source import content_hash
from liftrom.reduction.moments import moment_names
from liftrom.spaces.grid import Grid
from liftrom.store.catalog import Catalog, MethodEntry, RomEntry, RunEntry
from liftrom.store.items import digest
from liftrom.store.location import Location
from liftrom.store.packing import pack_grid, pack_mesh
from liftrom.store.results import rom_rows, training_error
from liftrom.study.problem import RunSpec, Variant
from liftrom.symbolic.expressions import format_expression
from liftrom.tasks import bases, evaluation, sweep
from liftrom.tasks.budget import Budget, batch_size
from liftrom.tasks.jobs import STAGES, Job, Where
from liftrom.version import __version__

_PLACES: dict[str, tuple[str, Where]] = {
    "inputs": ("sweep", "driver"),
    "runs": ("sweep", "worker"),
    "results": ("evaluation", "worker"),
}
_RECORDED_VERSIONS = ("numpy", "scipy", "sympy", "numba", "zarr", "dask", "prefect")


class Plan:
    """Jobs stand in an order in which each comes after its inputs.

    With a tolerance, the plan depends on the results so far, and must be made anew until nothing is pending.
    """

    def __init__(self, budget: Budget, root: Location, failed: Collection[str] = ()) -> None:
        """Runs whose items have `failed` are left out of the evaluation."""
        self.budget, self.problem, self.reduce = budget, budget.problem, budget.problem.study.reduce
        problem, study = self.problem, self.problem.study
        self.jobs: dict[str, Job] = {}
        self.unmet: list[tuple[RomEntry, float | None]] = []
        """The best ROM and its training error, for each kind that meets the tolerance at no rank."""
        versions = {"liftrom": __version__} | {name: version(name) for name in _RECORDED_VERSIONS}
        self.catalog = Catalog(
            root, study.name, study.document, versions, problem.equation.name, list(study.parameter_names),
            space={}, start=None, lifting=problem.lifting, runs=[], methods={}, roms=[], items={},
        )  # fmt: skip
        self._add_inputs()
        # What a worker gets must stay small, however many runs and items there are.
        self._light = replace(self.catalog, study={}, runs=[], roms=[], items={})
        self.catalog.runs.extend(map(self._run, problem.runs))
        self._batches = self._batched(failed)
        self.catalog.methods.update({method: self._method(method) for method in problem.systems})
        self._projections = {
            method: [self._project(method, runs) for runs in self._batches] for method in problem.systems
        }
        for variant in problem.variants:
            self.catalog.roms.extend(
                self._rom(variant, rank) for rank in self.reduce.ranks or self._search(variant)
            )
        self.catalog.items.update({name: job.label for name, job in self.jobs.items()})

    def pending(self, until: str = STAGES[-1]) -> list[Job]:
        """What is not finished, and all that depends on it, up to a stage."""
        pending: dict[str, Job] = {}
        for name, job in self.jobs.items():
            if not job.item.finished or any(source in pending for source in job.inputs):
                pending[name] = job
        return [job for job in pending.values() if STAGES.index(job.stage) <= STAGES.index(until)]

    def _add(self, kind: str, key: Any, label: str, inputs: Collection[str], work: Any, **more: Any) -> str:
        stage, where = _PLACES.get(kind, ("bases", "blocks"))
        name = f"{kind}/{digest(key, list(inputs))}"
        self.jobs.setdefault(
            name, Job(self.catalog.item(name), label, stage, tuple(inputs), where, work, **more)
        )
        return name

    def _input(self, label: str, arrays: Mapping[str, Any]) -> dict[str, str]:
        key = {
            name: hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
            for name, values in arrays.items()
        }
        size = sum(values.nbytes for values in arrays.values())
        return {"item": self._add("inputs", key, label, (), partial(sweep.write_input, arrays), bytes=size)}

    def _start_field(self, name: str, field: Expr | Sliceable) -> dict[str, str]:
        if isinstance(field, Expr):
            return {"expression": format_expression(field)}
        return self._input(name, {"values": field})

    def _add_inputs(self) -> None:
        space, start = self.problem.space, self.problem.start
        packed = pack_grid(space) if isinstance(space, Grid) else self._input("matrices", pack_mesh(space))
        fields = {name: self._start_field(name, f) for name, f in start.fields.items()} if start else None
        self.catalog = replace(self.catalog, space=packed, start=fields)
        self._model_key = {
            name: format_expression(value) for name, value in vars(self.problem.equation).items()
        }

    def _run(self, run: RunSpec) -> RunEntry:
        catalog, equation = self.catalog, self.problem.equation
        entry = RunEntry(
            "", run.point, "train" if run.train_count else "test", run.timeline.to_json(), run.train_count
        )
        inputs = [part["item"] for part in (catalog.space, *(catalog.start or {}).values()) if "item" in part]
        source: Any = [equation.name, self._model_key, catalog.start]
        task: Any = sweep.solve_run
        if run.imported:
            source = [file and content_hash(file) for file in (run.imported.q, run.imported.p)]
            task, inputs = sweep.import_run, inputs[: "item" in catalog.space]
        key = [catalog.space, source, run.point, entry.timeline]
        entry = replace(entry, item=f"runs/{digest(key, inputs)}")
        label = f"{'import' if run.imported else 'full model'} {describe_point(run.point)}".strip()
        work = partial(task, self._light, entry, run.imported or equation, self.budget.time_chunk(run))
        size = 8.0 * len(equation.fields) * (run.timeline.count + 1) * self.problem.space.size
        self._add("runs", key, label, inputs, work, bytes=size)
        return entry

    def _batched(self, failed: Collection[str]) -> list[list[int]]:
        alike = defaultdict(list)
        for number, run in enumerate(self.catalog.runs):
            if run.train_count or run.item not in failed:
                alike[digest(run.timeline, run.train_count)].append(number)
        return [
            numbers[some]
            for numbers in alike.values()
            for some in spans(
                len(numbers), batch_size(self.problem.runs[numbers[0]], self.problem.largest_rank)
            )
        ]

    def _method(self, method: str) -> MethodEntry:
        problem, system, seed = self.problem, self.problem.systems[method], self.reduce.seed
        training, items = [run for run in self.catalog.runs if run.train_count], {}
        limit = min(problem.train_count, problem.space.size)
        for basis, size in system.basis_sizes(problem.largest_rank, limit).items():
            values = [format_expression(system.fields[name].value) for name in system.bases[basis]]
            key = [values, form_of(basis), size, seed, [run.train_count for run in training]]
            work = partial(bases.build_basis, self.catalog, method, basis, size, seed)
            label, runs = f"basis of {', '.join(values)}", [run.item for run in training]
            items[basis] = self._add("bases", key, label, runs, work, bytes=8.0 * size * problem.space.size)
        label = f"operators of {'psd and spdeim' if system.lifted_energy is None else method}"
        work = partial(bases.build_operators, self.catalog, method)
        operators = self._add("operators", [moment_names(system), list(items)], label, items.values(), work)
        return MethodEntry(system.to_json(), items, operators)

    def _project(self, method: str, numbers: list[int]) -> dict[str, str]:
        """For each measured field, the item that holds these runs in its basis."""
        measured = {name for names in self.problem.equation.measured.values() for name in names}
        items = dict[str, str]()
        runs = [self.catalog.runs[number] for number in numbers]
        for basis, names in self.problem.systems[method].bases.items():
            if fields := tuple(name for name in names if name in measured):
                modes = self.catalog.methods[method].bases[basis]
                work = partial(bases.project_runs, self.catalog, basis, modes, fields, numbers)
                label = f"snapshots in the {basis} basis"
                inputs = [modes, *(run.item for run in runs)]
                size = 8.0 * len(runs) * len(fields) * runs[0].timeline["count"] * self.problem.largest_rank
                item = self._add("projections", fields, label, inputs, work, bytes=size, group=label)
                items |= dict.fromkeys(fields, item)
        return items

    def _training_projections(self, method: str) -> list[tuple[list[int], dict[str, str]]]:
        batches = zip(self._batches, self._projections[method], strict=True)
        return [(numbers, items) for numbers, items in batches if self.catalog.runs[numbers[0]].train_count]

    def _sampling(self, variant: Variant, rank: int) -> tuple[list[str], int | None]:
        """The items behind a ROM's DEIM nodes, the samples last, and how many nodes spDEIM takes."""
        problem, system, seed = self.problem, self.problem.systems[variant.method], self.reduce.seed
        items = self.catalog.methods[variant.method].bases

        def samples(basis: str, label: str) -> str:
            work = partial(bases.build_samples, self.catalog, basis, items[STATE_BASIS])
            return self._add("samples", None, f"nodes of {label}", [basis, items[STATE_BASIS]], work)

        if system.sampled:
            return [samples(items[system.fields[system.sampled[0]].basis], "sampled lifting")], None
        if not (variant.deim_factor and system.nodal_rates):
            return [], None
        count = partial(sample_count, rank=rank, nodes=problem.space.size, snapshots=problem.train_count)
        size = count(max(self.reduce.deim_factors))
        projections = {fields["q"]: numbers for numbers, fields in self._training_projections(variant.method)}
        key = [format_expression(system.nodal_rates["p"]), rank, size, seed]
        work = partial(bases.build_jacobian_basis, self.catalog, projections, rank, size, seed)
        label = f"Jacobian basis, r={rank}"
        basis = self._add("bases", key, label, projections, work, bytes=8.0 * size * problem.space.size)
        return [basis, samples(basis, f"spdeim, r={rank}")], count(variant.deim_factor)

    def _rom(self, variant: Variant, rank: int) -> RomEntry:
        method = self.catalog.methods[variant.method]
        sampling, points = self._sampling(variant, rank)
        offline = [
            *(item for basis, item in method.bases.items() if basis != STATE_BASIS),
            method.operators,
            *sampling,
        ]
        rom = RomEntry(
            variant.method, variant.integrator, rank, points, sampling[-1] if sampling else None, offline, {}
        )
        results = {}
        for numbers, projections in zip(self._batches, self._projections[variant.method], strict=True):
            runs = [self.catalog.runs[number] for number in numbers]
            key = [variant.method, method.system, variant.integrator, rank, points, runs[0].train_count]
            work = partial(evaluation.evaluate_rom, self._light, rom, runs, projections)
            size = (
                8.0 * len(runs) * runs[0].timeline["count"] * (2 + rank * len(self.problem.equation.fields))
            )
            inputs = [*offline, *dict.fromkeys(projections.values())]
            label = f"{rom}, {runs[0].regime} points"
            results[self._add("results", key, label, inputs, work, bytes=size, group=str(variant))] = numbers
        return replace(rom, results=results)

    def _search(self, variant: Variant) -> list[int]:
        """The smallest rank that meets the tolerance, or else the next one to try."""
        if any(job.item.name.startswith("projections") for job in self.pending()):
            return []
        tolerance, tried, kept = self.reduce.tolerance or 0.0, [], dict(self.jobs)
        training = self._training_projections(variant.method)
        largest = self.problem.largest_rank
        for rank in range(evaluation.least_rank(self.catalog, training, tolerance, largest), largest + 1):
            rom = self._rom(variant, rank)
            self.jobs = dict(kept)
            if not all(self.catalog.item(name).finished for name in rom.results):
                return [rank]
            error = training_error(rom_rows(self.catalog, rom))
            if error is not None and error <= tolerance:
                return [rank]
            tried.append((rom, error))
        self.unmet.append(min(tried, key=lambda pair: np.inf if pair[1] is None else pair[1]))
        return [self.unmet[-1][0].rank]
