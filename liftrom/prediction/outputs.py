"""A study's outputs, from a reduced model's coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from liftrom.arrays import Array, Point
from liftrom.equations.output_evaluator import Fields, OutputEvaluator
from liftrom.equations.outputs import Output
from liftrom.prediction.batches import SCORES, Request
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories


def reduced_fields(
    model: ReducedModel, coordinates: Mapping[str, Array], turns: Mapping[str, Array] | None = None
) -> Fields:
    """From coordinates (points, times, size), as Trajectories has them."""

    def at(name: str, nodes: Any) -> Callable[[slice, slice], Array]:
        modes = model.modes(name, nodes)
        modes = modes @ turns[name] if turns and name in turns else modes
        mean = model.mean(name, nodes) if model.system.fields[name].mean else 0
        return lambda points, times: coordinates[name][points, times] @ modes.T + mean

    return at


@dataclass(frozen=True)
class PredictedOutputs:
    request: Request
    everywhere: bool
    """Whether to take integrals and extremes too."""

    @cached_property
    def named(self) -> dict[str, Output]:
        """By the names that they have beside a prediction's other variables."""
        request = self.request
        taken = {
            "probe",
            "node",
            "motion_error",
            *SCORES,
            *request.equation.shown,
            *request.model.space.axis_names,
        }
        return {
            output.name + "_output" * (output.name in taken): output
            for output in request.outputs
            if self.everywhere or output.kind == "value"
        }

    @cached_property
    def _meter(self) -> OutputEvaluator:
        return OutputEvaluator(self.request.equation, self.request.model.space, list(self.named.values()))

    def of(self, run: Trajectories, points: Sequence[Point]) -> dict[str, Array]:
        """Each (points, times)."""
        if not self.named:
            return {}
        fields = reduced_fields(self.request.model, run.coordinates, run.turns)
        values = self._meter.read(fields, points, self.request.timeline.times)
        return dict(zip(self.named, values.swapaxes(0, 1), strict=True))

    def one_of(self, run: Trajectories, name: str) -> Array:
        """Over time, for the request's only point."""
        request = self.request
        evaluator = OutputEvaluator(request.equation, request.model.space, [self.named[name]])
        fields = reduced_fields(request.model, run.coordinates, run.turns)
        return evaluator.read(fields, request.points, request.timeline.times)[0, 0]

    def with_probes(self, points: Sequence[Point], nodes: Sequence[int]) -> dict[str, Any]:
        """And the scores, from one run of the points."""
        request = self.request
        (run, scores), places = request.run(points), [slice(node, node + 1) for node in nodes]
        probed = {name: request.field_at(run, name, places) for name in request.equation.measured if nodes}
        return probed | self.of(run, points) | scores
