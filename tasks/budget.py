"""Block sizes from a worker's memory, and what a study needs. Memory inside a task cannot spill."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

from liftrom.bases.snapshots import PANEL_ENTRIES
from liftrom.bases.svd import sketch_width
from liftrom.prediction.estimate import twin_rank
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.solvers.full_order import working_memory
from liftrom.solvers.timeline import Timeline
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import node_chunk, row_blocks
from liftrom.store.chunks import CHUNK_ENTRIES
from liftrom.study.problem import Problem, RunSpec

IDLE_WORKER = 280e6
"""Bytes: Python, Dask, numba and SymPy."""
USABLE = 0.8
"""Of its limit, at which Dask pauses a worker."""
_MOST_BLOCKS = 64
_NODE_STEPS_AT_RISK = 2e9
"""The work between two time chunks, which a killed run loses. It is about a minute."""
_NODE_STEPS_AT_ONCE, _MOST_AT_ONCE = 1e9, 32
"""Of leapfrog: a few tenths of a second, beside which a task's own cost is small."""
_IMPLICIT_COST = 20
_ELEMENT_COST = 100
"""How many times more an unknown of finite elements costs in a step than a node of a grid."""
_ALWAYS_AFFORDABLE, _AFFORDABLE_TENSORS = 150, 100
_SURVEY_BYTES = 1500
"""For each node: the full model's matrices, and a few of its states."""


def batch_size(snapshots: int, rank: int) -> int:
    """Runs in one item of projections or results. It goes into keys, so it must not depend on memory."""
    return max(1, min(16, 2**20 // (snapshots * rank)))


@dataclass(frozen=True)
class Budget:
    problem: Problem
    limit: float
    workers: int = 1

    @property
    def room(self) -> float:
        mesh, held = self.problem.space, 0
        if isinstance(mesh, Mesh):
            operators = (matrix for sites in mesh.site_sets.values() for matrix in sites.operators.values())
            held = 40 * (mesh.stiffness.nnz + mesh.mass.nnz) + 12 * sum(matrix.nnz for matrix in operators)
        return USABLE * self.limit - IDLE_WORKER - held

    @property
    def snapshot_memory(self) -> float:
        """What a task may hold of snapshots or modes, to save reading them twice."""
        return max(self.room, 0) / 3

    def _stepping(self, run: RunSpec) -> float:
        problem = self.problem
        if run.imported:
            return 8.0 * problem.space.size * 40
        return working_memory(problem.equation, problem.space, run.point, run.timeline)

    def _snapshot(self, run: RunSpec) -> float:
        """One time of a chunk, and the copies made to write it."""
        return 8.0 * self.problem.space.size * (8 if run.imported else len(self.problem.equation.fields) + 2)

    def time_chunk(self, run: RunSpec) -> int:
        space = self.problem.space
        by_memory = 0.7 * (self.room - self._stepping(run)) / self._snapshot(run)
        by_risk = _NODE_STEPS_AT_RISK / (space.size * run.timeline.save_every)
        by_risk /= _ELEMENT_COST if isinstance(space, Mesh) and space.site_sets else 1
        by_size = min(CHUNK_ENTRIES / node_chunk(space), 512)
        longest = max(1, int(min(by_memory, by_risk, 1.3 * by_size)))
        return math.ceil(run.timeline.count / math.ceil(run.timeline.count / longest))

    def runs_at_once(self, timeline: Timeline, runs: int) -> int:
        """Of so many, in one task. Each worker still gets several tasks, so that they end together."""
        problem = self.problem
        steps = timeline.count * timeline.save_every * (1 if timeline.staggered else _IMPLICIT_COST)
        by_memory = CHUNK_ENTRIES / (timeline.count * max(1, len(problem.outputs)))
        by_work = _NODE_STEPS_AT_ONCE / (steps * problem.space.size)
        return max(1, int(min(by_work, by_memory, runs / (8 * max(1, self.workers)), _MOST_AT_ONCE)))

    @property
    def _snapshots(self) -> int:
        problem = self.problem
        return (
            problem.runs[0].train_count * problem.max_runs
            if problem.ranges
            else sum(run.train_count for run in problem.runs)
        )

    @property
    def _modes(self) -> int:
        """Of the largest basis of a field."""
        if not (reduction := self.problem.reduction):
            return 1
        rank = reduction.largest_rank
        return twin_rank(rank, self.problem.space.size, self._snapshots) if reduction.twins else rank

    @property
    def _sketch(self) -> tuple[int, int]:
        """The widest sketch, and the most columns, of any SVD."""
        sizes = [(self._modes, 0)]
        if reduction := self.problem.reduction:
            rank, variants = reduction.largest_rank, next(iter(reduction.variants.values()))
            sizes += [METHODS[variant.method].offline(rank, variant.factor or 1) for variant in variants]
            for system in reduction.systems.values():
                modes = system.basis_sizes(rank, 2 * rank)
                sizes += [
                    (modes[basis], len(names) * self._snapshots) for basis, names in system.bases.items()
                ]
        return sketch_width(max(modes for modes, _ in sizes) + 8), max(columns for _, columns in sizes)

    @property
    def blocks(self) -> tuple[slice, ...]:
        space = self.problem.space
        by_memory = self.room / 4 / (40 * self._sketch[0] * node_chunk(space))
        return row_blocks(space, max(1, int(min(by_memory, space.size / node_chunk(space) / _MOST_BLOCKS))))

    def for_rank(self, rank: int) -> "Budget":
        """The same study with bases that serve this rank."""
        assert self.problem.reduction
        reduction = replace(self.problem.reduction, largest_rank=rank)
        return replace(self, problem=replace(self.problem, reduction=reduction))

    def fitting_rank(self, low: int, high: int) -> int:
        """The highest rank from `low` to `high` that fits a worker."""
        ranks = range(low + 1, high + 1)
        return low + bisect_left(
            ranks, True, key=lambda r: max(self.for_rank(r).needs().values()) > self.limit
        )

    def affordable_rank(self, method: str) -> int:
        """The rank beyond which a reduced step would cost many times what a full one does."""
        assert self.problem.reduction
        if self.problem.reduction.systems[method].lifted_energy is not None:  # Its step costs the rank cubed.
            return _AFFORDABLE_TENSORS
        return max(_ALWAYS_AFFORDABLE, 4 * math.isqrt(self.problem.space.size))

    def holds_model(self, surveying: bool = False) -> bool:
        """Whether a worker can hold a model with its bases and, for a survey, the full model's matrices."""
        assert self.problem.reduction
        bases = max(len(system.bases) for system in self.problem.reduction.systems.values())
        each_node = 8.0 * bases * self._modes * (3 if surveying else 2) + _SURVEY_BYTES * surveying
        return each_node * self.problem.space.size < self.room

    def needs(self) -> dict[str, float]:
        """The least memory limit of a worker for each stage, in bytes."""
        problem, (width, columns) = self.problem, self._sketch
        nodes, rows = problem.space.size, row_blocks(problem.space)[0].stop
        longest = max(problem.runs, key=lambda run: run.timeline.count)
        needs = {"full model": self._stepping(longest) + self._snapshot(longest)}
        if (
            problem.measures_step is not False or problem.measures_grid is not False
        ) and not longest.imported:
            runs = 1 if problem.keeps_snapshots else 2
            needs["the error of the step"] = runs * self._stepping(longest) + 2 * self._snapshot(longest)
        if reduction := problem.reduction:
            rank, systems, count = reduction.largest_rank, reduction.systems, longest.timeline.count
            fields = max(len(system.fields) for system in systems.values())
            tensors = 32.0 * rank**3 * fields * any(system.lifted_energy for system in systems.values())
            sketches = 5 * rows * width + 4 * min(width, columns) * columns + 4 * PANEL_ENTRIES
            needs["bases"] = 1.5 * 8 * sketches + tensors
            needs["evaluation"] = tensors + 24.0 * self._modes * (
                rows + fields * batch_size(count, rank) * count
            )
            held = {
                method: METHODS[method].memory_bytes(system, rank, nodes)
                for method, system in systems.items()
            }
            for twin in reduction.twins.values():
                needs["the twin's sites"] = METHODS[UNIVERSAL].memory_bytes(twin, self._modes, nodes)
            needs |= {f"{method}, for its sites": need for method, need in held.items() if need}
        overhead = USABLE * self.limit - self.room
        return {stage: (need + overhead) / USABLE for stage, need in needs.items()}

    @property
    def scratch(self) -> float:
        """Bytes of sketches on disk while the bases are built."""
        return 3 * 8.0 * self.problem.space.size * self._sketch[0]
