"""A study's outputs, from a reduced model's coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.equations.output_evaluator import OutputEvaluator, Reader
from liftrom.equations.outputs import NamedOutput, Output, named_outputs
from liftrom.equations.sampling import Sampling
from liftrom.equations.statement import Equation
from liftrom.prediction.batches import SCORES, Request
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories


class ReducedOutputs:
    """The outputs of one reduced model. It samples the modes once, so later values cost nothing per node."""

    def __init__(self, model: ReducedModel, equation: Equation, outputs: Sequence[Output]) -> None:
        self._model, self._evaluator = model, OutputEvaluator(equation, model.space, outputs)
        self._sampled = dict[Sampling, tuple[Array, Array]]()

    def _shapes(self, field: str, nodes: Any) -> tuple[Array, Array]:
        """The field's modes and its mean at these nodes."""
        model = self._model
        modes = model.modes(field, nodes)
        return modes, model.mean(field, nodes) if model.system.fields[field].mean else np.zeros(len(modes))

    def read(
        self,
        coordinates: Mapping[str, Array],
        points: Sequence[Point],
        times: Array,
        turns: Mapping[str, Array] | None = None,
    ) -> Array:
        """The outputs over (points, rows, times), from coordinates and turns as Trajectories has them."""

        def reader(field: str, modes: Array, mean: Array) -> Reader:
            modes = modes @ turns[field] if turns and field in turns else modes
            return lambda some, when: coordinates[field][some, when] @ modes.T + mean

        def sampled(operator: Sampling) -> Reader:
            if operator not in self._sampled:
                modes, mean = self._shapes(operator.field, operator.nodes)
                self._sampled[operator] = operator.matrix @ modes, operator.matrix @ mean
            return reader(operator.field, *self._sampled[operator])

        return self._evaluator.read(
            lambda field, nodes: reader(field, *self._shapes(field, nodes)), points, times, sampled=sampled
        )


@dataclass(frozen=True)
class PredictedOutputs:
    """The outputs that a request's predictions carry."""

    request: Request
    everywhere: bool
    """Whether to take integrals and extremes too."""

    @cached_property
    def _outputs(self) -> list[Output]:
        request = self.request
        taken = {"probe", "node", "motion_error", *SCORES, *request.equation.shown}
        taken.update(request.model.space.axis_names)
        return [
            replace(output, name=f"{output.name}_output") if output.name in taken else output
            for output in request.outputs
            if self.everywhere or output.kind == "value"
        ]

    @cached_property
    def named(self) -> dict[str, NamedOutput]:
        """The outputs, by the names that they have beside a prediction's other variables."""
        return named_outputs(self._outputs)

    @property
    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """The coordinates of the listed positions, for xarray."""
        axes = self.request.model.space.axis_names
        return {name: own for output in self.named.values() for name, own in output.coordinates(axes).items()}

    def sizes(self, name: str) -> dict[str, int]:
        """The size of each of an output's dimensions, for one point."""
        output = self.named[name]
        return dict(zip(output.dimensions, (self.request.timeline.count, len(output.members)), strict=False))

    def dimensions(self, name: str) -> tuple[str, ...]:
        """The dimensions of a variable that `with_probes` gives."""
        if name in self.named:
            return ("point", *self.named[name].dimensions)
        return ("point", "time", "probe") if name in self.request.equation.measured else ("point",)

    @cached_property
    def _reduced(self) -> ReducedOutputs:
        return ReducedOutputs(self.request.model, self.request.equation, self._outputs)

    def of(self, run: Trajectories, points: Sequence[Point]) -> dict[str, Array]:
        """Each output over (point, time), or over (point, time, position) if it lists positions."""
        if not self.named:
            return {}
        values = self._reduced.read(run.coordinates, points, self.request.timeline.times, run.turns)
        return {name: output.of(values) for name, output in self.named.items()}

    def one_of(self, run: Trajectories, name: str) -> Array:
        """One output for the request's only point, over its own dimensions."""
        request, output = self.request, self.named[name]
        reduced = ReducedOutputs(request.model, request.equation, output.members)
        values = reduced.read(run.coordinates, request.points, request.timeline.times, run.turns)
        return replace(output, rows=slice(None)).of(values[0])

    def with_probes(self, points: Sequence[Point], nodes: Sequence[int]) -> dict[str, Any]:
        """The fields at these nodes, the outputs and the scores, from one run of the points."""
        request = self.request
        (run, scores), places = request.run(points), [slice(node, node + 1) for node in nodes]
        probed = {name: request.field_at(run, name, places) for name in request.equation.measured if nodes}
        return probed | self.of(run, points) | scores
