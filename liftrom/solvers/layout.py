"""Rates at one point, laid out for the kernels that step any equation."""

from typing import Any

import numpy as np

from liftrom.arrays import Array, Indices
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.sparse import SCRATCH, Sliced, sliced, whole_slices
from liftrom.kernels.sparse_steps import Model
from liftrom.solvers.derivation import parameters_of
from liftrom.solvers.rates import Rates
from liftrom.solvers.scheme import FullRun, negligible
from liftrom.spaces.grid import Grid
from liftrom.symbolic.evaluation import evaluate


def places(count: int, length: int, start: int = 0) -> Indices:
    """The places of `count` fields of this length, each padded to whole slices."""
    return (start + whole_slices(length) * np.arange(count)[:, None] + np.arange(length)).ravel()


def sliced_blocks(blocks: list[tuple[Any, Indices, Indices]], height: int) -> Sliced:
    """One matrix from sparse blocks, each with the places of its rows and of its columns."""
    entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for matrix, rows, columns in blocks:
        block = matrix.tocoo()
        entries.append((rows[block.row], columns[block.col], block.data))
    all_rows, all_columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sliced(all_rows, all_columns, values, height)


def model_doubles(run: FullRun) -> float:
    """The doubles for each node that laying out a run takes at its peak, as measured on grids."""
    fields = len(run.equation.fields)
    if not isinstance(grid := run.space, Grid):
        return 100 * fields
    corners = 2 ** len(grid.axes)
    return (50 + 30 * grid.order) * fields + 55 * corners * len(run.equation.slopes)


def model_of(run: FullRun, rates: Rates, state: Array, implicit: bool) -> Model:
    """The model. If `implicit`, its work ends with the driven rates k, and its residual holds -M k."""
    n, width = run.space.size, whole_slices(run.space.size)
    rows, columns = places(len(rates.driven), n), places(len(state), n)
    height, end = len(rates.driven) * width, len(state) * width
    blocks, contents = [(rates.linear(run.point), rows, columns)], [(columns, state.ravel())]
    reads, readings, read_height, table, parameters = [], 0, 0, [], list[float]()
    for force in rates.forces:
        (function, constants), stride = force.loop, whole_slices(force.sites)
        inputs = 0 if force.readings and force.read is None else end
        if force.read is not None:
            reads.append((force.read, places(len(force.readings), force.sites), columns))
            readings, read_height = end, len(force.readings) * stride
        for index, name in enumerate(function.inputs):
            if name in constants:
                values = evaluate(constants[name], {**run.point, **force.places})
                contents.append((places(1, force.sites, inputs + index * stride), values))
        outputs = inputs + len(function.inputs) * stride
        blocks.append((force.spread, rows, places(len(force.outputs), force.sites, outputs)))
        end = outputs + len(force.outputs) * stride
        own, clock = parameters_of(function, constants, run.point)
        arguments = (inputs, outputs, stride, force.sites, len(parameters), len(parameters) + clock)
        table.append((function.address, *arguments, bool(force.readings)))
        parameters += list(own)
    if implicit:
        blocks.append((-rates.mass_at(run.point), rows, end + rows))
    work, constant = aligned_zeros(end + implicit * height), aligned_zeros(height)
    for at, values in contents:
        work[at] = values
    constant[rows] = rates.constant(run.point).ravel()
    starts = {name: index * width for index, name in enumerate(rates.fields)}
    moves = {velocity: starts[position] for position, velocity in rates.system.velocities.items()}
    matrix, read = rates.kept(
        "layout",
        run.point,
        lambda: (sliced_blocks(blocks, height), sliced_blocks(reads, read_height)),
        implicit,
    )
    return Model(
        work=work,
        matrix=matrix,
        constant=constant,
        residual=aligned_zeros(height),
        scratch=aligned_zeros(SCRATCH * height),
        read=read,
        readings=readings,
        zeros=aligned_zeros(read_height),
        forces=np.array(table, dtype=np.int64).reshape(-1, 8),
        parameters=np.array(parameters, dtype=float),
        driven=np.array([(starts[name], moves.get(name, -1)) for name in rates.driven], dtype=np.int64),
        width=width,
        start=run.start,
        dt=run.dt,
        floor=negligible(state),
    )
