"""One prediction as an xarray Dataset, whose fields and outputs are computed as they are read."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from liftrom.arrays import Array
from liftrom.prediction.batches import Batch, Request
from liftrom.prediction.datasets import field_readers, lazy_dataset, lazy_field, lazy_history
from liftrom.prediction.outputs import PredictedOutputs


@dataclass(frozen=True)
class _Results:
    """What the lazy variables of one prediction share."""

    outputs: PredictedOutputs
    batch: Batch

    @cached_property
    def _histories(self) -> dict[str, Array]:
        return {}

    def state(self, field: str) -> Array:
        return self.batch.own.states[field][0]

    def history(self, name: str) -> Array:
        if name not in self._histories:
            self._histories[name] = self.outputs.values(name, self.batch, self.outputs.request.points)
        return self._histories[name]

    def estimate(self, name: str) -> Array:
        return self.outputs.estimate(name, self.history(name), self.batch, self.outputs.request.points)


def _template(outputs: PredictedOutputs) -> xr.Dataset:
    """The Dataset without its values. xarray copies one several times sooner than it builds one."""
    request = outputs.request
    fields: dict[str, Any] = {name: [None] * len(parts) for name, parts in request.equation.shown.items()}
    variables: dict[str, Any] = {}
    for name, estimate in outputs.estimates.items():
        sizes = outputs.sizes(name)
        variables |= {
            name: (tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values()))),
            estimate: ((), np.zeros(())),
        }
    more = variables, outputs.coordinates
    return lazy_dataset(fields, request.model.space, "time", request.timeline.times, more)


def single_dataset(request: Request, batch: Batch) -> xr.Dataset:
    """The fields, the outputs and their estimates, for a request's only point."""
    model, times, outputs = request.model, request.timeline.times, PredictedOutputs(request, everywhere=True)
    results, key = _Results(outputs, batch), ("dataset", request.timeline, id(request.outputs))
    template, estimates, _ = model.prepared.get(
        key, lambda: (_template(outputs), outputs.estimates, request.outputs)
    )
    readers = field_readers(model, request.equation, results.state, request.points[0], times)
    data = {name: lazy_field(parts, len(times), model.space) for name, parts in readers.items()}
    for name, estimate in estimates.items():
        data[name] = lazy_history(partial(results.history, name), template.variables[name].shape)
        data[estimate] = lazy_history(partial(results.estimate, name), ())
    return template.copy(deep=False, data=data)
