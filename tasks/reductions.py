"""The items of the reduced models: bases, operators, projections, samples and results."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import asdict, replace
from functools import partial

from liftrom.arrays import Array, columns_of, spans
from liftrom.bases.families import ROUND_OFF, Box
from liftrom.bases.lineage import Lineage
from liftrom.equations.system import STATE_BASIS, TIME, System, norm_of
from liftrom.prediction.estimate import twin_rank
from liftrom.reduction.energy_order import orders_by_energy, own_terms
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.reduction.projected_forms import moments_of
from liftrom.reduction.reduced import moment_name
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL, most_modes
from liftrom.store.catalog import MethodEntry, RomEntry, twin_of
from liftrom.store.items import digest
from liftrom.store.packing import pack
from liftrom.study.problem import Problem
from liftrom.study.reduction import Reduction, Variant
from liftrom.symbolic.expressions import format_expression
from liftrom.tasks import bases, evaluation, windows
from liftrom.tasks.budget import batch_size
from liftrom.tasks.ledger import Ledger

_SHAPE_SHARE = 1e-5
"""A shape that changes with the parameters is interpolated to this share of the tolerance."""


class Reductions:
    """For the runs in the ledger's catalog. What a model needs, it asks of the model's method."""

    def __init__(
        self,
        ledger: Ledger,
        problem: Problem,
        reduction: Reduction,
        failed: Collection[str],
        lineage: Lineage | None = None,
    ) -> None:
        self._lineage = lineage
        self.ledger, self.catalog, self.problem, self.reduction = ledger, ledger.catalog, problem, reduction
        self._training = [run for run in self.catalog.runs if run.train_count]
        self._snapshots = sum(run.train_count for run in self._training)
        space = problem.space
        self._weighted_nodes = space.size - int(
            (space.weights(ALL) == 0).sum() if isinstance(space, Mesh) else 0
        )
        """The most nodes that a method can sample."""
        self.most_rank = min(self._snapshots, most_modes(space))
        self.largest = min(reduction.largest_rank, self._snapshots)
        alike = defaultdict(list)
        for number, run in enumerate(self.catalog.runs):
            if run.train_count or run.item not in failed:
                alike[digest(run.timeline, run.train_count)].append(number)
        self._batches = [
            numbers[some]
            for numbers in alike.values()
            for some in spans(
                len(numbers), batch_size(self.catalog.runs[numbers[0]].timeline["count"], self.largest)
            )
        ]
        self._bases, self._projections = dict[str, dict[str, str]](), dict[str, list[dict[str, str]]]()

    @property
    def first_training_batch(self) -> slice:
        first = next(
            i for i, numbers in enumerate(self._batches) if self.catalog.runs[numbers[0]].train_count
        )
        return slice(first, first + 1)

    def _twin_rank(self, rank: int) -> int:
        return twin_rank(rank, most_modes(self.problem.space), self._snapshots)

    def _add_bases(self, method: str) -> dict[str, str]:
        system, nodes, seed = self.reduction.systems[method], self.problem.space.size, self.reduction.seed
        runs, counts = [run.item for run in self._training], [run.train_count for run in self._training]
        sizes, items = system.basis_sizes(self.largest, min(self._snapshots, self._weighted_nodes)), {}
        if twin := self.reduction.twins.get(method):
            sizes |= dict.fromkeys(twin.bases, self._twin_rank(self.largest))
        # Modes in the order of their energy no longer stand in for their snapshots.
        by_energy = orders_by_energy(system, self.problem.space)
        lineage = None if by_energy else self._lineage
        first = lineage.centred_on if lineage else len(runs)
        for field, mean in system.means.items():
            work = partial(bases.build_mean, self.catalog, field, system.velocities[field], first)
            items[mean] = self.ledger.add(
                "bases",
                ["mean", field, counts[:first]],
                f"mean of {field}",
                runs[:first],
                work,
                bytes=8.0 * nodes,
            )
        for basis, size in sizes.items():
            fields = {name: system.fields[name] for name in system.bases[basis]}
            values = [format_expression(field.value) for field in fields.values()]
            means = {name: items[field.mean] for name, field in fields.items() if field.mean}
            work = partial(bases.build_basis, self.catalog, system, basis, means, size, seed, lineage)
            key: list[object] = [values, norm_of(basis), size, seed, counts]
            label = f"basis of {', '.join(values)}"
            key += [pack(own_terms(system, fields))] if by_energy else []
            key += [lineage.parents.get(basis)] if lineage else []
            items[basis] = self.ledger.add(
                "bases", key, label, [*runs, *means.values()], work, bytes=8.0 * size * nodes
            )
        return {name: items[name] for name in (*sizes, *system.means.values())}

    def _add_projections(self, method: str, numbers: list[int]) -> dict[str, str]:
        """For each measured field, the item that holds these runs in its basis."""
        system, own, items = self.reduction.systems[method], self._bases[method], dict[str, str]()
        measured = {name for names in self.problem.equation.measured.values() for name in names}
        measured |= {reading.field for part in system.potential for reading in part.readings.values()}
        runs = [self.catalog.runs[number] for number in numbers]
        for basis, names in system.bases.items():
            if means := {name: own.get(system.means.get(name, "")) for name in names if name in measured}:
                work = partial(bases.project_runs, self.catalog, basis, own[basis], means, numbers)
                label, key = f"snapshots in the {basis} basis", [list(means), runs[0].train_count]
                size = 12.0 * len(runs) * len(means) * runs[0].timeline["count"] * self.largest
                inputs = [own[basis], *(run.item for run in runs)]
                items |= dict.fromkeys(
                    means, self.ledger.add("projections", key, label, inputs, work, bytes=size, group=label)
                )
        return items

    def training_projections(self, method: str) -> list[tuple[list[int], dict[str, str]]]:
        """Each batch of training runs, with the item of each field. It plans them, if need be."""
        if method not in self._bases:
            self._bases[method] = self._add_bases(method)
            self._projections[method] = [self._add_projections(method, runs) for runs in self._batches]
        batches = zip(self._batches, self._projections[method], strict=True)
        return [(numbers, items) for numbers, items in batches if self.catalog.runs[numbers[0]].train_count]

    def projection_errors(self, method: str, worst: bool) -> Array | None:
        """The training runs' mean or worst projection error at each rank from 0; None until it is known."""
        batches = self.training_projections(method)
        if not self.ledger.has_finished([item for _, items in batches for item in items.values()]):
            return None
        return evaluation.projection_errors(self.catalog, batches, worst)

    def _operators(self, name: str, system: System, method: str, rank: int) -> None:
        items = self._bases[method]
        own = {basis: items[basis] for basis in (*system.bases, *system.means.values())}
        moments, space, box = moments_of(system), self.problem.space, {}
        if any(form.varies_with(space) for form, _ in moments):
            times = [
                time for run in self.catalog.runs for time in Timeline(**run.timeline).times[[0, -1]].tolist()
            ]
            columns = columns_of([run.point for run in self.catalog.runs]) | {TIME: times}
            box = {key: (float(min(v)), float(max(v))) for key, v in columns.items()} | dict(
                self.problem.ranges
            )
        accuracy = max(_SHAPE_SHARE * (self.reduction.tolerance or 0), ROUND_OFF)
        work = partial(bases.build_operators, self.catalog, name, box, accuracy)
        key = [[moment_name(*moment) for moment in moments], list(own), rank, box and [box, accuracy]]
        item = self.ledger.add("operators", key, f"operators of {name}", own.values(), work)
        learnt = self._learn(method, box) if self.reduction.learning else None
        self.catalog.methods[name] = MethodEntry(pack(system), own, item, rank, learnt)

    def _learn(self, method: str, box: Box) -> str:
        system = self.reduction.learning
        assert system
        field, own = system.pairs[0].position, self._bases[method]
        batches = [(numbers, items[field]) for numbers, items in self.training_projections(method)]
        work = partial(bases.learn_stiffness, self.catalog, system, own, batches, box, self.largest)
        key, inputs = [pack(system), box, self.largest], [item for _, item in batches]
        return self.ledger.add("operators", key, "learnt stiffness", inputs, work)

    def prepare(self, method: str) -> None:
        """Plan all that the method's models share, up to the largest rank."""
        rank = self.largest
        self.training_projections(method)
        self._operators(method, self.reduction.systems[method], method, rank)
        if twin := self.reduction.twins.get(method):
            self._operators(twin_of(method), twin, method, self._twin_rank(rank))

    def _samples(self, variant: Variant, rank: int, twin: bool) -> tuple[str | None, int | None]:
        """The item with a model's samples, and how many it takes."""
        method, name = (UNIVERSAL, twin_of(variant.method)) if twin else (variant.method,) * 2
        system = (self.reduction.twins if twin else self.reduction.systems)[variant.method]
        if not (sampling := METHODS[method].sampling(system)):
            return None, None
        count = partial(sampling.count, system)
        sizes = rank, self._weighted_nodes, self._snapshots
        factors = [
            other.factor or 0
            for others in self.reduction.variants.values()
            for other in others
            if other.method == method
        ]
        wanted = count(variant.twin_factor if twin else variant.factor or 0, *sizes)
        most = count(max(factors), *sizes) if sampling.nested else wanted
        entry, fields = (
            self.catalog.methods[name],
            sorted({r.field for part in system.forces for r in part.readings.values()}),
        )
        batches = [
            (numbers, {field: items[field] for field in fields})
            for numbers, items in self.training_projections(variant.method)
        ]
        inputs = [
            *entry.bases.values(),
            *dict.fromkeys(item for _, items in batches for item in items.values()),
        ]
        key = [method, pack(system.forces), rank * sampling.by_rank, most, self.reduction.seed]
        earlier = list(self._lineage.sites) if self._lineage and method == UNIVERSAL else []
        key += earlier
        work = partial(
            bases.build_samples,
            self.catalog,
            name,
            method,
            batches,
            rank,
            most or 0,
            self.reduction.seed,
            earlier,
        )
        label = f"sites of {method}" + f", r={rank}, m={most}" * sampling.by_rank
        return self.ledger.add("samples", key, label, inputs, work, group=f"sites, r={rank}"), wanted

    def add_windows(self, rom: RomEntry, count: int | None, accuracy: float) -> str:
        """Plan a model's windows in time. Without a `count`, it has them only if they pay."""
        finer, entry = self.catalog.methods.get(twin_of(rom.method)), self.catalog.methods[rom.method]
        inputs = [
            *rom.offline,
            *entry.bases.values(),
            *filter(None, [finer and finer.operators, (rom.twin or {}).get("samples")]),
        ]
        key = [count, accuracy, rom.rank, rom.scheme, rom.twin, entry.system, self.catalog.ranges]
        catalog = replace(self.ledger.light, methods=dict(self.catalog.methods), runs=self._training)
        work = partial(windows.build_windows, catalog, rom, count, accuracy)
        return self.ledger.add("windows", key, f"windows in time, r={rom.rank}", inputs, work)

    def rom(self, variant: Variant, rank: int, batches: slice = slice(None)) -> RomEntry:
        """Plan a model in one basis, and its results for these batches of runs."""
        return self.evaluated(self.model(variant, rank), batches)

    def model(self, variant: Variant, rank: int) -> RomEntry:
        """Plan a model's sites and its twin's."""
        entry, (samples, points) = (
            self.catalog.methods[variant.method],
            self._samples(variant, rank, twin=False),
        )
        shared = {
            entry.bases[STATE_BASIS],
            *(entry.bases[mean] for mean in self.reduction.systems[variant.method].means.values()),
        }
        offline = [
            *(item for item in entry.bases.values() if item not in shared),
            entry.operators,
            *filter(None, [entry.learnt, samples]),
        ]
        twin = None
        if twin_of(variant.method) in self.catalog.methods:
            own_samples, own_points = self._samples(variant, self._twin_rank(rank), twin=True)
            twin = {"rank": self._twin_rank(rank), "deim_points": own_points, "samples": own_samples}
        return RomEntry(
            variant.method,
            variant.integrator,
            rank,
            points,
            samples,
            offline,
            {},
            variant.scheme,
            twin,
            variant.factor,
        )

    def evaluated(self, rom: RomEntry, batches: slice = slice(None)) -> RomEntry:
        """The model with its results for these batches of runs, which are planned."""
        methods = {
            name: self.catalog.methods[name]
            for name in (rom.method, twin_of(rom.method))[: 1 + bool(rom.twin)]
        }
        needed = [
            *rom.offline,
            *(entry.operators for entry in methods.values()),
            *filter(None, [(rom.twin or {}).get("samples")]),
        ]
        light, results, kind = (
            replace(self.ledger.light, methods=methods),
            {},
            Variant(rom.method, rom.integrator, rom.scheme, rom.factor),
        )
        key = digest(asdict(replace(rom, bound=None)), methods[rom.method].system, light.statement)
        for numbers, projections in list(zip(self._batches, self._projections[rom.method], strict=True))[
            batches
        ]:
            runs = [self.catalog.runs[number] for number in numbers]
            work = partial(evaluation.evaluate_rom, light, rom, runs, projections)
            size = (
                8.0
                * len(runs)
                * runs[0].timeline["count"]
                * (3 + rom.rank * len(self.problem.equation.fields))
            )
            inputs, label = (
                list(dict.fromkeys([*needed, *projections.values()])),
                f"{rom}, {runs[0].regime} points",
            )
            results[self.ledger.add("results", key, label, inputs, work, bytes=size, group=str(kind))] = (
                numbers
            )
        return replace(rom, results=results)
