"""Rates at one point, laid out for the kernels that step any equation."""

from typing import Any

import numpy as np
from scipy import sparse

from liftrom.arrays import Array, Indices
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.sparse import sliced, whole_slices
from liftrom.kernels.stepping import Model
from liftrom.solvers.derivation import parameters_of
from liftrom.solvers.rates import Rates
from liftrom.solvers.scheme import Run, negligible
from liftrom.symbolic.evaluation import evaluate


def places(count: int, length: int, start: int = 0) -> Indices:
    """Of `count` fields of this length, each padded to whole slices."""
    return (start + whole_slices(length) * np.arange(count)[:, None] + np.arange(length)).ravel()


def _entries(matrix: sparse.coo_array, rows: Indices, columns: Indices) -> tuple[Indices, Indices, Array]:
    return rows[matrix.row], columns[matrix.col], matrix.data


def model_of(run: Run, rates: Rates, linear: sparse.csr_array, state: Array, implicit: bool) -> Model:
    """If `implicit`, the work ends with the driven fields' rates k, and the residual holds -M k."""
    n, width = run.space.size, whole_slices(run.space.size)
    rows, columns = places(len(rates.driven), n), places(len(state), n)
    height, end = len(rates.driven) * width, len(state) * width
    entries, contents = [_entries(linear.tocoo(), rows, columns)], [(columns, state.ravel())]
    read: Any = (rows[:0], rows[:0], np.zeros(0), 0)
    readings, table, parameters = 0, [], list[float]()
    for force in rates.forces:
        (function, constants), stride = force.loop, whole_slices(force.sites)
        inputs = 0 if force.readings and force.read is None else end
        if force.read is not None:
            count = len(force.readings)
            readings, read = end, (*_entries(force.read, places(count, force.sites), columns), count * stride)
        for index, name in enumerate(function.inputs):
            if name in constants:
                values = evaluate(constants[name], {**run.point, **force.places})
                contents.append((places(1, force.sites, inputs + index * stride), values))
        outputs = inputs + len(function.inputs) * stride
        entries.append(_entries(force.spread, rows, places(len(force.outputs), force.sites, outputs)))
        end = outputs + len(force.outputs) * stride
        own, clock = parameters_of(function, constants, run.point)
        arguments = (inputs, outputs, stride, force.sites, len(parameters), len(parameters) + clock)
        table.append((function.address, *arguments, bool(force.readings)))
        parameters += list(own)
    if implicit:
        entries.append(_entries(-rates.mass, rows, end + rows))
    work, constant = aligned_zeros(end + implicit * height), aligned_zeros(height)
    for at, values in contents:
        work[at] = values
    constant[rows] = rates.constant(run.point).ravel()
    starts = {name: index * width for index, name in enumerate(rates.fields)}
    moves = {velocity: starts[position] for position, velocity in rates.system.velocities.items()}
    all_rows, all_columns, values = map(np.concatenate, zip(*entries, strict=True))
    return Model(
        work=work,
        matrix=sliced(all_rows, all_columns, values, height),
        constant=constant,
        residual=aligned_zeros(height),
        read=sliced(*read),
        readings=readings,
        zeros=aligned_zeros(read[-1]),
        forces=np.array(table, dtype=np.int64).reshape(-1, 8),
        parameters=np.array(parameters, dtype=float),
        driven=np.array([(starts[name], moves.get(name, -1)) for name in rates.driven], dtype=np.int64),
        width=width,
        start=run.start,
        dt=run.dt,
        floor=negligible(state),
    )
