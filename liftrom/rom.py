"""A reduced model as users hold it."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from liftrom.arrays import Point, spans
from liftrom.errors import InputError, LiftromWarning
from liftrom.prediction.batches import MISSED, SCORES
from liftrom.prediction.datasets import dataset_of
from liftrom.prediction.doubts import warn_of_doubts
from liftrom.prediction.function import OutputFunction
from liftrom.prediction.outputs import PredictedOutputs
from liftrom.prediction.requests import prepare
from liftrom.prediction.single import single_dataset
from liftrom.prediction.trained import Trained
from liftrom.store.exported import model_bytes, read_model_file
from liftrom.store.location import write_atomically
from liftrom.store.mat_export import matlab_bytes


class Rom:
    """Get one from `Store.rom`, `liftrom.reduce` or `liftrom.load_rom`."""

    def __init__(self, trained: Trained) -> None:
        self._trained = trained
        self.method, self.integrator, self.rank = trained.method, trained.integrator, trained.model.rank
        self.training_range = trained.training_range
        """The least and the largest value of each parameter."""

    def __repr__(self) -> str:
        return f"<liftrom.Rom: {self.method} with {self.integrator}, rank {self.rank}>"

    def predict(
        self,
        parameters: Point | None = None,
        /,
        *,
        end: float | None = None,
        step: float | None = None,
        save_every: int | None = None,
        estimate: bool = True,
        **values: Any,
    ) -> xr.Dataset:
        """The fields over (time, space) and the study's outputs over time, computed as they are read.

        `values` are parameters, such as mu=1.25, and starting fields, such as q0="sech(x)" or an array.
        The attribute `error_estimate` estimates the error relative to the motion, `energy_gap` is the largest
        relative gap between the true and the lifted energy, and `status` is "ok" or "diverged".
        """
        starts = {name: values.pop(name) for name in self._trained.equation.starts if name in values}
        if "estimate" in self.training_range and not isinstance(estimate, bool):  # It names a parameter.
            values, estimate = values | {"estimate": estimate}, True
        if parameters is not None and not hasattr(parameters, "keys"):
            example = ", ".join(f"{name}={high:g}" for name, (_, high) in self.training_range.items())
            raise InputError(f"Give each parameter by its name, as in predict({example}).")
        point = {**(parameters or {}), **values}
        request = prepare(self._trained, [point], starts, end, step, save_every, estimate)
        batch = request.run(request.points)
        warn_of_doubts(request, batch.scores)
        attributes = {name: float(batch.scores[name][0]) for name in SCORES}
        if diverged := not math.isnan(attributes["diverged_at"]):
            message = f"The reduced model diverged at t = {attributes['diverged_at']:g}."
            warnings.warn(message, LiftromWarning, stacklevel=2)
        dataset = single_dataset(request, batch)
        dataset.attrs = attributes | {"status": "diverged" if diverged else "ok"}
        return dataset

    def predict_many(
        self,
        points: Sequence[Point],
        *,
        probes: Sequence[Any] = (),
        all_outputs: bool = False,
        end: float | None = None,
        step: float | None = None,
        save_every: int | None = None,
        estimate: bool = True,
        **starts: Any,
    ) -> xr.Dataset:
        """The fields over (point, time, probe), with `error_estimate`, `energy_gap` and `diverged_at`.

        A probe is a position, whose nearest node is taken, or a node's number where there are no positions.
        The study's outputs are over (point, time). Integrals and extremes cost a pass over all nodes, so they
        come only with `all_outputs`.
        """
        request = prepare(self._trained, points, starts, end, step, save_every, estimate)
        nodes, outputs = request.nearest_nodes(probes), PredictedOutputs(request, all_outputs)
        parts = [
            outputs.with_probes(request.points[some], nodes) for some in spans(len(points), request.batch)
        ]
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        warn_of_doubts(request, joined)
        del joined[MISSED]
        variables = {name: (outputs.dimensions(name), values) for name, values in joined.items()}
        return dataset_of(variables, request.coordinates(nodes) | outputs.coordinates)

    def function(
        self,
        output: str,
        *,
        end: float | None = None,
        step: float | None = None,
        save_every: int | None = None,
    ) -> OutputFunction:
        """One of the study's outputs as a plain function of the parameters, for optimisers and samplers.

        `f.parameters` is the order of the names. `f(x)` takes one point as a sequence, or many as rows, and
        returns the output over time as a NumPy array. It gives no estimate, and it can be pickled.
        """
        return OutputFunction(
            prepare(self._trained, self._trained.training[:1], {}, end, step, save_every, False), output
        )

    def export(self, file: str | os.PathLike[str]) -> None:
        """Write one file for `liftrom.load_rom` or, if its name ends in .mat, the operators for MATLAB."""
        content = (matlab_bytes if Path(file).suffix.lower() == ".mat" else model_bytes)(self._trained)
        try:
            write_atomically(Path(file), content)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"{file} cannot be written: {error.strerror}.") from None


def load_rom(file: str | os.PathLike[str]) -> Rom:
    """An exported model. It needs no store, Prefect or Dask."""
    return Rom(read_model_file(Path(file)))
