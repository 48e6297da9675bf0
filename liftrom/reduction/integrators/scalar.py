"""The step of the cubature method, set up for its kernel (kernels/cubature.py)."""

from collections.abc import Mapping

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.system import TIME, Local
from liftrom.kernels import cubature
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.pointwise import Pointwise
from liftrom.kernels.program import Program
from liftrom.reduction.integrators.modal import Modal
from liftrom.reduction.operators import Operators
from liftrom.reduction.sites import Sites
from liftrom.reduction.trajectories import Trajectories, record
from liftrom.solvers.timeline import Timeline
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import symbol

_HEADROOM = 30
"""V + C starts at this many times the energy of the motion. At 1, the error has a floor that no rank removes."""


class ScalarStepper:
    def __init__(
        self, operators: Operators, _integrator: str, start: Mapping[str, Array], timeline: Timeline
    ) -> None:
        model, h = operators.model, timeline.step / 2
        self._operators, self._timeline, self._modal = operators, timeline, Modal(operators)
        modal, program = self._modal, Program(operators.columns, operators.count, 0)
        self._program, self._sites = program, [pair for pair in model.force_sites() if len(pair[1].weights)]
        step, response = modal.solved(h, timeline.staggered)
        y = modal.stacked({name: start[name][:, : model.rank] for name in modal.places})
        drives = [(drive, modal.as_gradient(drive.target, drive.operator)) for drive in operators.drives()]
        potential, gradient = self._potential(start, timeline.start)
        root = np.sqrt(2 * _HEADROOM * self._energy_scale(start, y, potential))
        sigma = np.zeros(operators.count)
        if timeline.staggered:  # Half a step back, so that the mean of the two half steps is the start.
            settings = {name: values[:, None] for name, values in operators.columns.items()} | {
                TIME: timeline.start
            }
            force = gradient.copy()
            for drive, operator in drives:
                values = evaluate(
                    drive.function.outputs[0],
                    settings | dict(zip(drive.function.inputs, drive.places, strict=True)),
                )
                force[:, : modal.half] += (operator @ np.atleast_2d(values)[..., None])[..., 0]
            sigma = -h * (gradient[:, : modal.half] * y[:, modal.half :]).sum(axis=1) / root
            y[:, modal.half :] -= h * modal.rate(y, force)[:, modal.half :]
        head = [y, modal.times(response, modal.gradient), modal.supplied, modal.times(response, gradient)]
        self._head = program.vector(modal.size, head[0]).offset
        for index in range(1, cubature.WORK + 1):
            program.vector(modal.size, head[index] if index < len(head) else None)
        sums, readings = [], list[list[int]]()
        for part, sites in self._sites:
            outputs = [
                part.energy,
                *([part.energy.diff(symbol(TIME))] if part.timed else []),
                *part.derivatives,
            ]
            inputs = [np.zeros(len(sites.weights))] * len(sites.rows) + list(sites.places.values())
            call = self._call(sites.function(*outputs), np.array(inputs))
            sums.append([*call, program.constant(sites.weights), len(sites.rows), len(readings)])
            for name, reading in part.readings.items():
                rows = sites.rows[name] @ modal.turns[reading.field]
                constants = map(
                    program.constant, (sites.offsets[name], rows.T, sites.weights[:, None] * rows)
                )
                readings.append([modal.places[reading.field].start, *constants])
        table = []
        for drive, operator in drives:
            kept = operator.swapaxes(1, 2).reshape(len(operator), -1)
            table.append(
                [
                    *self._call(drive.function, drive.places),
                    program.vector(kept.shape[1], kept).offset - self._head,
                ]
            )
        constants, slots = program.memory()
        self._slots, self._scalars = slots[:, self._head :], np.stack([root, potential, sigma], axis=1)
        self._cubature = cubature.Cubature(
            size=modal.size,
            reach=modal.size if any(reading[0] >= modal.half for reading in readings) else modal.half,
            modes=model.rank,
            operators=modal.packed(step, response, modal.damping),
            dense=modal.dense,
            sums=np.array(sums, np.int64).reshape(-1, cubature.FIRST_READING + 1),
            readings=np.array(readings, np.int64).reshape(-1, 4),
            drives=np.array(table, np.int64).reshape(-1, cubature.DATA + 1),
            constants=constants,
            exchanges=model.system.exchanges_energy,
            staggered=timeline.staggered,
            dt=float(timeline.step),
            start=float(timeline.start + (0 if timeline.staggered else h)),
        )

    def _call(self, function: Pointwise, inputs: Array) -> list[int]:
        """The first entries of a row of the kernel's tables. `inputs` is (inputs, sites)."""
        program, (_, count) = self._program, inputs.shape
        width = padded(count)
        values = program.vector(len(inputs) * width, np.pad(inputs, [(0, 0), (0, width - count)]).ravel())
        out, clocks = program.vector(len(function.outputs) * width), len(program.clocks)
        call = program.call(out, function, values, count, width)
        clock = program.clocks[-1].offset - self._head if len(program.clocks) > clocks else -1
        return [
            call.operand,
            call.base - self._head,
            clock,
            call.x - self._head,
            call.out - self._head,
            width,
            count,
        ]

    def _inputs(self, part: Local, sites: Sites, start: Mapping[str, Array], time: float) -> dict[str, Array]:
        rank, columns = self._operators.model.rank, self._operators.columns
        inputs = sites.inputs(
            part, {reading.field: start[reading.field][:, :rank] for reading in part.readings.values()}
        )
        settings = {name: values[:, None] for name, values in columns.items()} | {TIME: np.array(time)}
        return settings | dict(zip(sites.function().inputs, inputs, strict=True))

    def _potential(self, start: Mapping[str, Array], time: float, derive: bool = True) -> tuple[Array, Array]:
        """V and ∇V for each point."""
        modal = self._modal
        potential, gradient = np.zeros(self._operators.count), np.zeros((self._operators.count, modal.size))
        for part, sites in self._sites:
            inputs = self._inputs(part, sites, start, time)
            potential += evaluate(part.energy, inputs) @ sites.weights
            for (name, reading), derivative in zip(
                part.readings.items(), part.derivatives * derive, strict=False
            ):
                rows = sites.weights[:, None] * sites.rows[name] @ modal.turns[reading.field]
                gradient[:, modal.places[reading.field]] += evaluate(derivative, inputs) @ rows
        return potential, gradient

    def _energy_scale(self, start: Mapping[str, Array], y: Array, potential: Array) -> Array:
        """At least the energy of the motion: from V's swing in training, and from this start's own energies."""
        model = self._operators.model
        at_mean = self._potential(
            {name: 0 * values[:1] for name, values in start.items()}, self._timeline.start, False
        )[0]
        scales = [
            abs(np.nan_to_num(potential - at_mean, posinf=0, neginf=0)),
            self._modal.quadratic_energy(y),
        ]
        scales += [1e-8 * abs(potential), np.full(len(y), float(model.samples.get("swing", 0)))]
        scale = np.max(scales, axis=0)
        return np.where(scale > 0, scale, 1.0)

    def run(self, points: slice = slice(None)) -> Trajectories:
        modal, timeline, kernel = self._modal, self._timeline, self._cubature
        slots = aligned_zeros(*self._slots[points].shape)
        slots[:] = self._slots[points]
        if len(kernel.operators) > 1:
            kernel = kernel._replace(operators=kernel.operators[points])
        size = LANES + modal.size + timeline.staggered * modal.half
        out, diverged_at, seconds = record(
            cubature.run,
            lambda some: (kernel, slots[some], self._scalars[points][some]),
            len(slots),
            size,
            timeline,
        )
        fields, ahead = {name: out[..., LANES:][..., place] for name, place in modal.places.items()}, {}
        if timeline.staggered:
            ahead = {name: fields[name] for name in self._operators.model.system.velocities.values()}
            fields |= {name: out[..., LANES + modal.half :][..., modal.places[name]] for name in ahead}
        return Trajectories(fields, ahead, out[..., :4], diverged_at, seconds, modal.turns)
