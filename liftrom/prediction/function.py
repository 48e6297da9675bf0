"""One output of a model as a plain function of its parameters, with as little else as a call can have."""

from typing import Any

import numpy as np

from liftrom.arrays import Array, describe_point, spans
from liftrom.errors import InputError, did_you_mean, warn
from liftrom.prediction.batches import Batch, Request
from liftrom.prediction.outputs import PredictedOutputs
from liftrom.reduction.methods import METHODS
from liftrom.reduction.operators import Operators


class OutputFunction:
    """What `Rom.function` returns. `parameters` names the entries of a point, and `times` those of a result.

    A parameter that had one value in all training runs keeps it, and is no entry, unless none varies.
    """

    def __init__(self, request: Request, output: str) -> None:
        self._request, self._outputs = request, PredictedOutputs(request, everywhere=True)
        names = {stored: name for name, stored in self._outputs.stored_names.items()}
        if not isinstance(output, str) or output not in names:
            known = (
                f"It has {', '.join(names)}."
                if names
                else "Add some to the study's [outputs], and run it again."
            )
            raise InputError(
                f"output: the model has no {output!r}. {did_you_mean(str(output), names) or known}"
            )
        self._name, ranges = names[output], request.training_range
        self.parameters = tuple(request.varied_ranges or ranges)
        self.times = request.timeline.times
        self._first = dict(request.training[0])
        self._bounds = [ranges[name] for name in self.parameters]
        self._warned = set[str]()

    def __repr__(self) -> str:
        return f"<liftrom function: {self._name}({', '.join(self.parameters)})>"

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(f"{message} This function warns of that only once.")

    def _points(self, x: Any) -> tuple[list[dict[str, float]], bool]:
        """The points, and whether x was a single one."""
        try:
            values = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            values = np.empty((0, 0, 0))
        rows = np.atleast_2d(values)
        if (
            values.ndim > 2
            or rows.shape[1] != len(self.parameters)
            or not len(rows)
            or not np.isfinite(rows).all()
        ):
            names = ", ".join(self.parameters)
            raise InputError(
                f"Give one finite number for each of ({names}), in that order, or rows of those."
            )
        points = [self._first | dict(zip(self.parameters, row, strict=True)) for row in rows.tolist()]
        for point in points if "range" not in self._warned else ():
            for name, (low, high) in zip(self.parameters, self._bounds, strict=True):
                if not low <= point[name] <= high:
                    self._warn_once(
                        "range",
                        f"{name}={point[name]:.15g} is outside the training range [{low:g}, {high:g}].",
                    )
        return points, values.ndim < 2

    def _values(self, points: list[dict[str, float]]) -> Array:
        request = self._request
        operators, starts = Operators(request.model, points), request.reduced_starts(points)
        run = METHODS[request.method].stepper(operators, request.integrator, starts, request.timeline).run()
        if not (sound := np.isnan(run.diverged_at)).all():
            place = describe_point(points[sound.argmin()])
            self._warn_once(
                "divergence", f"The reduced model diverged for {place}, and gives NaN from there on."
            )
        return self._outputs.values(self._name, Batch(run, {}, None), points)

    def __call__(self, x: Any) -> Array:
        """The output over time for one point, or over (points, time) for rows. Listed positions come last."""
        points, single = self._points(x)
        if single:
            return self._values(points)[0]
        return np.concatenate(
            [self._values(points[some]) for some in spans(len(points), self._request.batch)]
        )
