"""The integrators that write tables for the block machine, and running a reduced model with one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from liftrom.arrays import Array
from liftrom.equations.system import System
from liftrom.kernels import machine
from liftrom.kernels.program import Vector
from liftrom.reduction.integrators.conserving import conserving, outside_the_energy
from liftrom.reduction.integrators.kahan import kahan
from liftrom.reduction.integrators.midpoint import midpoint
from liftrom.reduction.integrators.step import Step
from liftrom.reduction.operators import Operators
from liftrom.reduction.trajectories import Trajectories, record
from liftrom.solvers.timeline import Timeline


@dataclass(frozen=True)
class Integrator:
    """A way to write a step for the machine, with the order and the conservation that tests hold it to."""

    write: Callable[[Step], tuple[machine.Machine, Array]]
    order: int
    conserves_lifted_energy: bool
    explicit_fields: Callable[[System], list[str]] = lambda _: []


INTEGRATORS = {
    "conserving": Integrator(conserving, 2, conserves_lifted_energy=True, explicit_fields=outside_the_energy),
    "kahan": Integrator(kahan, 2, conserves_lifted_energy=False),
    "midpoint": Integrator(midpoint, 2, conserves_lifted_energy=True),
}


class MachineStepper:
    """A reduced model, set up to run on the block machine with one of the INTEGRATORS."""

    def __init__(
        self, operators: Operators, integrator: str, start: Mapping[str, Array], timeline: Timeline
    ) -> None:
        """A scheme's name stands for the midpoint rule, which on staggered fields is the leapfrog."""
        chosen = INTEGRATORS["midpoint" if integrator == timeline.scheme else integrator]
        self._timeline = timeline
        self._step = step = Step(operators, timeline, chosen.explicit_fields(operators.model.system))
        self._machine, self._slots = chosen.write(step)
        for name, vector in step.state.items():
            self._slots[:, vector.offset : vector.offset + vector.size] = start[name][:, : vector.size]

    def run(self, points: slice = slice(None)) -> Trajectories:
        step, table = self._step, self._machine
        out, diverged_at, seconds = record(
            machine.run, table, self._slots[points], table.record_size, self._timeline
        )

        def read(vectors: Mapping[str, Vector], names: list[str]) -> dict[str, Array]:
            return {n: out[..., vectors[n].offset - table.record :][..., : vectors[n].size] for n in names}

        if not self._timeline.staggered:
            return Trajectories(read(step.state, step.implicit), {}, out[..., :2], diverged_at, seconds)
        fields = read(step.at, [*step.leaping, *step.implicit])
        return Trajectories(fields, read(step.state, step.implicit), out[..., :2], diverged_at, seconds)
