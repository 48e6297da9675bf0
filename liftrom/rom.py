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
from liftrom.prediction.requests import prepare
from liftrom.prediction.trained import Trained, reconstruct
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
        **values: Any,
    ) -> xr.Dataset:
        """The fields over (time, space), reconstructed as they are read.

        `values` are parameters, such as mu=1.25, and starting fields, such as q0="sech(x)" or an array.
        The attribute `energy_gap` is the largest relative gap between the true and the lifted energy,
        and `status` is "ok" or "diverged".
        """
        starts = {name: values.pop(name) for name in self._trained.equation.starts if name in values}
        request = prepare(self._trained, [{**(parameters or {}), **values}], starts, end, step, save_every)
        trajectories, gap = request.run(request.points)
        request.warn_of_gaps(gap)
        states = {name: state[0] for name, state in trajectories.states.items()}
        diverged_at = float(trajectories.diverged_at[0])
        if not math.isnan(diverged_at):
            warnings.warn(f"The reduced model diverged at t = {diverged_at:g}.", LiftromWarning, stacklevel=2)
        model = request.model
        return reconstruct(
            model.system, model.bases, model.space, request.equation, states, request.timeline
        ).assign_attrs(
            energy_gap=float(gap[0]),
            status="ok" if math.isnan(diverged_at) else "diverged",
            diverged_at=diverged_at,
        )

    def predict_many(
        self,
        points: Sequence[Point],
        *,
        probes: Sequence[Any],
        end: float | None = None,
        step: float | None = None,
        save_every: int | None = None,
        **starts: Any,
    ) -> xr.Dataset:
        """The fields over (point, time, probe), and each point's `energy_gap` and `diverged_at`.

        A probe is a position, whose nearest node is taken, or a node's number where there are no positions.
        """
        request = prepare(self._trained, points, starts, end, step, save_every)
        nodes = request.nearest_nodes(probes)
        parts = [request.at_nodes(request.points[some], nodes) for some in spans(len(points), request.batch)]
        dimensions = ("point", "time", "probe")
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        request.warn_of_gaps(joined["energy_gap"])
        variables = {name: (dimensions[: values.ndim], values) for name, values in joined.items()}
        return xr.Dataset(variables, request.coordinates(nodes))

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
