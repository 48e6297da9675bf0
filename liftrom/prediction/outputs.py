"""A study's outputs, from a reduced model's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, columns_of
from liftrom.equations.outputs import NamedOutput, named_outputs
from liftrom.prediction.batches import MISSED, SCORES, Batch, Request
from liftrom.prediction.estimate import some_times
from liftrom.prediction.reduced_outputs import ReducedOutputs
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.yardsticks import yardstick

_MOST_TIMES = 64
"""The twin's outputs are read at so many times."""
_CONSTANT = 1e-9
"""An output that varies by less than this share of its size is measured against that size."""


def variations(values: Array) -> Array:
    """For outputs over (points, times, positions), the root mean square distance from their means in time."""
    return np.sqrt(values.var(axis=1).mean(axis=1))


def output_errors(differences: Array, values: Array, largest: float) -> Array:
    """For each point, the root mean square of the differences over the variation of the values.

    Both are (points, times, positions). `largest` is the output's largest variation in any training run.
    """
    wholes, distances = (np.sqrt((part**2).mean(axis=(1, 2))) for part in (values, differences))
    own = np.where((own := variations(values)) > _CONSTANT * wholes, own, 0)
    sizes = [yardstick(whole, one, largest) for whole, one in zip(wholes.tolist(), own.tolist(), strict=True)]
    return np.where(distances == 0, 0, distances / sizes)


@dataclass(frozen=True)
class PredictedOutputs:
    """The outputs that a request's predictions carry."""

    request: Request
    everywhere: bool
    """Whether to take integrals and extremes too."""

    @cached_property
    def stored_names(self) -> dict[str, str]:
        """Each output's name in the study, by the name that it has beside a prediction's other variables."""
        request = self.request
        taken = {"probe", "node", "motion_error", *SCORES, *request.equation.shown}
        taken.update(request.model.space.axis_names)
        wanted = (output.name for output in request.outputs if self.everywhere or output.kind == "value")
        return {name + "_output" * (name in taken): name for name in wanted}

    @cached_property
    def named(self) -> dict[str, NamedOutput]:
        """The outputs, by the names that they have in a prediction."""
        stored = named_outputs(self.request.outputs)
        return {name: replace(stored[own], name=name) for name, own in self.stored_names.items()}

    @property
    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """The coordinates of the listed positions, for xarray."""
        axes = self.request.model.space.axis_names
        return {name: own for output in self.named.values() for name, own in output.coordinates(axes).items()}

    def sizes(self, name: str) -> dict[str, int]:
        """The size of each of an output's dimensions, for one point."""
        output = self.named[name]
        return dict(zip(output.dimensions, (self.request.timeline.count, len(output.members)), strict=False))

    @cached_property
    def estimates(self) -> dict[str, str]:
        """For each output, the name of the variable with the estimate of its error."""
        taken = {*self.named, *SCORES, *self.request.training_range, *self.request.equation.shown}
        return {name: f"{name}_estimate" + "_output" * (f"{name}_estimate" in taken) for name in self.named}

    def dimensions(self, name: str) -> tuple[str, ...]:
        """The dimensions of a variable that `with_probes` gives."""
        if name in self.named:
            return ("point", *self.named[name].dimensions)
        if name not in self.request.equation.measured:
            return ("point",)
        return ("point", "time", "probe", "component")[: 3 + (self.request.components > 1)]

    def _read(
        self, name: str, model: ReducedModel, run: Trajectories, points: Sequence[Point], when: Any
    ) -> Array:
        """One output over (points, rows, times). The operators that read it are prepared once for a model."""
        members = self.named[name].members
        key = ("output", members[0].name)
        reduced = model.prepared.get(key, lambda: ReducedOutputs(model, self.request.equation, members))
        times = self.request.timeline.times
        if reduced.cheap or when is None:  # Picking the times would cost more than reading them all.
            found = reduced.read(run, points, times)
            return found if when is None else found[..., when]
        return reduced.read(run.at(when), points, times[when])

    def values(self, name: str, batch: Batch, points: Sequence[Point]) -> Array:
        """One output over (point, time), or over (point, time, position) if it lists positions."""
        found = self._read(name, self.request.model, batch.own, points, None)
        return found.swapaxes(1, 2) if self.named[name].listed else found[:, 0]

    @np.errstate(all="ignore")
    def estimate(self, name: str, values: Array, batch: Batch, points: Sequence[Point]) -> Array:
        """For each point, the error of an output with these `values`, relative to its variation in time."""
        request, count = self.request, len(points)
        if not request.twin or not batch.finer:
            return np.full(count, np.nan)
        when, stored = some_times(0, request.timeline.count, _MOST_TIMES), self.stored_names[name]
        theirs = self._read(name, request.twin, batch.finer, points, when).swapaxes(1, 2)
        values = values.reshape(count, request.timeline.count, -1)
        found = output_errors(
            values[:, when] - theirs, values, request.experience.variations.get(stored, 0.0)
        )
        found = np.maximum(
            found,
            np.maximum(
                request.surroundings.least_estimate(columns_of(points), count, stored), batch.scores[MISSED]
            ),
        )
        return np.where(np.isinf(batch.scores["error_estimate"]), np.inf, found)

    def of(self, batch: Batch, points: Sequence[Point]) -> dict[str, Array]:
        """Each output, and each one's estimate."""
        found = {name: self.values(name, batch, points) for name in self.named}
        return found | {
            own: self.estimate(name, found[name], batch, points) for name, own in self.estimates.items()
        }

    def with_probes(self, points: Sequence[Point], nodes: Sequence[int]) -> dict[str, Any]:
        """The fields at these nodes, the outputs and the scores, from one run of the points."""
        request = self.request
        batch, count = request.run(points), request.components
        places = [slice(node * count, (node + 1) * count) for node in nodes]
        probed = {
            name: request.field_at(batch.own, name, places, points, request.timeline.times)
            for name in request.equation.measured
            if nodes
        }
        if count > 1:
            probed = {name: values.reshape(*values.shape[:2], -1, count) for name, values in probed.items()}
        return probed | self.of(batch, points) | batch.scores
