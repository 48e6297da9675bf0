"""Block sizes from a worker's memory, and what a study needs. Memory inside a task cannot spill."""

import math
from dataclasses import dataclass

from liftrom.bases.snapshots import PANEL_ENTRIES
from liftrom.bases.svd import sketch_width
from liftrom.solvers.full_order import working_memory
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


def batch_size(run: RunSpec, rank: int) -> int:
    """Runs in one item of projections or results. It goes into keys, so it must not depend on memory."""
    return max(1, min(16, 2**20 // (run.timeline.count * rank)))


@dataclass(frozen=True)
class Budget:
    problem: Problem
    limit: float

    @property
    def room(self) -> float:
        mesh = self.problem.space
        held = 40 * (mesh.stiffness.nnz + mesh.mass.nnz) if isinstance(mesh, Mesh) else 0
        return USABLE * self.limit - IDLE_WORKER - held

    @property
    def snapshot_memory(self) -> float:
        """What a task may hold of snapshots or modes, to save reading them twice."""
        return max(self.room, 0) / 3

    def _stepping(self, run: RunSpec) -> float:
        problem = self.problem
        if run.imported:
            return 8.0 * problem.space.size * 40
        return working_memory(problem.equation.statement, problem.space, run.point, run.timeline)

    def _snapshot(self, run: RunSpec) -> float:
        """One time of a chunk, and the copies made to write it."""
        return 8.0 * self.problem.space.size * (8 if run.imported else len(self.problem.equation.fields) + 2)

    def time_chunk(self, run: RunSpec) -> int:
        space = self.problem.space
        by_memory = 0.7 * (self.room - self._stepping(run)) / self._snapshot(run)
        by_risk = _NODE_STEPS_AT_RISK / (space.size * run.timeline.save_every)
        by_size = min(CHUNK_ENTRIES / node_chunk(space), 512)
        longest = max(1, int(min(by_memory, by_risk, 1.3 * by_size)))
        return math.ceil(run.timeline.count / math.ceil(run.timeline.count / longest))

    @property
    def _sketch(self) -> tuple[int, int]:
        """The widest sketch, and the most columns, of any SVD."""
        problem, rank = self.problem, self.problem.largest_rank
        factor = max(
            variant.deim_factor or 1 + bool(problem.systems[variant.method].sampled)
            for variant in problem.variants
        )
        fields = max(len(names) for system in problem.systems.values() for names in system.bases.values())
        jacobians = 2 * factor * rank**2 if "spdeim" in problem.systems else 0
        return sketch_width(factor * rank + 8), max(fields * problem.train_count, jacobians)

    @property
    def blocks(self) -> tuple[slice, ...]:
        space = self.problem.space
        by_memory = self.room / 4 / (40 * self._sketch[0] * node_chunk(space))
        return row_blocks(space, max(1, int(min(by_memory, space.size / node_chunk(space) / _MOST_BLOCKS))))

    def needs(self) -> dict[str, float]:
        """The least memory limit of a worker for each stage, in bytes."""
        problem, rank, (width, columns) = self.problem, self.problem.largest_rank, self._sketch
        rows = row_blocks(problem.space)[0].stop
        longest = max(problem.runs, key=lambda run: run.timeline.count)
        fields = max(len(system.fields) for system in problem.systems.values())
        tensors = 8.0 * rank**3 * 4 * fields
        needs = {
            "full model": self._stepping(longest) + self._snapshot(longest),
            "bases": 1.5 * 8 * (5 * rows * width + 4 * min(width, columns) * columns + 4 * PANEL_ENTRIES)
            + tensors,
            "evaluation": tensors
            + 24.0 * rank * (rows + fields * batch_size(longest, rank) * longest.timeline.count),
        }
        if "psd" in problem.systems:
            needs["psd, which holds its bases"] = (
                18.0 * problem.space.size * rank * len(problem.systems["psd"].bases)
            )
        overhead = USABLE * self.limit - self.room
        return {stage: (need + overhead) / USABLE for stage, need in needs.items()}

    @property
    def scratch(self) -> float:
        """Bytes of sketches on disk while the bases are built."""
        return 3 * 8.0 * self.problem.space.size * self._sketch[0]
