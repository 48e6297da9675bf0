"""The step of the cubature method, set up for its kernel (kernels/cubature.py)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.system import TIME
from liftrom.kernels import cubature
from liftrom.kernels.lanes import LANES, padded
from liftrom.kernels.pointwise import Pointwise
from liftrom.kernels.program import Program
from liftrom.reduction.expansion import expanded_values
from liftrom.reduction.integrators.modal import Modal
from liftrom.reduction.operators import Operators
from liftrom.reduction.trajectories import Trajectories, record
from liftrom.solvers.timeline import Timeline
from liftrom.symbolic.evaluation import evaluate

_HEADROOM = 30
"""V + C starts at this many times the energy of the motion. At 1, the error has a floor at any rank."""


class ScalarStepper:
    def __init__(
        self, operators: Operators, _integrator: str, start: Mapping[str, Array], timeline: Timeline
    ) -> None:
        self._operators, self._timeline = operators, timeline
        self._settings: dict[str, Any] = {n: values[:, None] for n, values in operators.columns.items()}
        self._settings[TIME] = timeline.start
        self._modal = modal = Modal(operators, timeline.staggered)
        self._program = program = Program(operators.columns, operators.count, 0)
        self._sites = [
            (part, sites, operators.expansion_at_sites(number))
            for number, (part, sites) in enumerate(operators.model.force_sites())
            if len(sites.weights)
        ]
        self._drives = [
            (drive, modal.as_gradient(drive.target, drive.operator)) for drive in operators.drives()
        ]
        step, response = modal.solved(timeline.step / 2)
        y, gradient, numbers = self._start(
            {name: start[name][:, : operators.model.rank] for name in modal.places}
        )
        filled = {
            cubature.STATE: y,
            cubature.CONSTANT: modal.moved(response, modal.gradient, timeline.step / 2),
            cubature.STEADY: modal.supplied,
            cubature.RESPONSES + 2: modal.moved(response, gradient, timeline.step / 2),
            cubature.NUMBERS: numbers,
        }
        self._head = program.vector(LANES).offset
        for number in range(cubature.NUMBERS + 1):
            program.vector(modal.size, filled.get(number))
        (sums, readings), drives = self._sums(), []
        loaded = modal.size if any(op[:, modal.half :].any() for _, op in self._drives) else modal.half
        for drive, operator in self._drives:
            kept = operator[:, :loaded].swapaxes(1, 2).reshape(len(operator), -1)
            drives.append(
                [
                    *self._call(drive.function, drive.places),
                    program.vector(kept.shape[1], kept).offset - self._head,
                ]
            )
        constants, slots = program.memory()
        self._slots = slots[:, self._head :]
        self._cubature = cubature.Cubature(
            size=modal.size,
            reach=modal.size if any(reading[0] >= modal.half for reading in readings) else modal.half,
            loaded=loaded,
            modes=operators.model.rank,
            operators=modal.packed(step, response, modal.damping),
            dense=modal.dense,
            halved=modal.halved,
            coupled=modal.coupling is not None,
            sums=np.array(sums, np.int64).reshape(-1, cubature.TAYLOR + 1),
            readings=np.array(readings, np.int64).reshape(-1, 4),
            drives=np.array(drives, np.int64).reshape(-1, cubature.DATA + 1),
            constants=constants,
            exchanges=operators.model.system.exchanges_energy,
            staggered=timeline.staggered,
            allowed_miss=0.0 if timeline.staggered else float(operators.model.samples.get("allowed_miss", 0)),
            dt=float(timeline.step),
            start=float(timeline.start + (0 if timeline.staggered else timeline.step / 2)),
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

    def _sums(self) -> tuple[list[list[int]], list[list[int]]]:
        modal, constant, sums, readings = self._modal, self._program.constant, [], list[list[int]]()
        for part, sites, expansion in self._sites:
            # Copies of the last site, of no weight, fill the last vector.
            count = len(sites.weights)
            sites, taylor = sites[filled := np.arange(padded(count)).clip(max=count - 1)], -1
            if expansion is not None:
                kept = np.moveaxis(expansion[..., filled], 2, 0).reshape(expansion.shape[2], -1)
                taylor = self._program.vector(kept.shape[1], kept).offset - self._head
            function = sites.function(*part.derivatives, part.energy, *part.time_derivative)
            inputs = [np.zeros(len(sites.weights))] * len(sites.rows) + list(sites.places.values())
            sums.append(
                [
                    *self._call(function, np.array(inputs))[:-1],
                    count,
                    constant(sites.weights[:count]),
                    len(sites.rows),
                    len(readings),
                    taylor,
                ]
            )
            for name, reading in part.readings.items():
                rows = sites.rows[name] @ modal.rotations[reading.field]
                readings.append(
                    [modal.places[reading.field].start, *map(constant, (sites.offsets[name], rows.T, rows))]
                )
        return sums, readings

    @np.errstate(all="ignore")
    def _start(self, fields: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """y, ∇V and a slot's numbers, for each point."""
        modal, count, h = self._modal, self._operators.count, self._timeline.step / 2
        y = modal.stacked(fields)
        potential, at_mean, gradient = np.zeros(count), np.zeros(count), np.zeros_like(y)
        for part, sites, expansion in self._sites:
            values = self._settings | sites.places
            energy, pulls = part.energy_and_gradient(sites.weights, sites.rows, fields, values, sites.offsets)
            if expansion is not None:
                *forces, density = expanded_values(expansion, sites, sites.inputs(part, fields))
                energy = energy - density @ sites.weights
                for (name, reading), force in zip(part.readings.items(), forces, strict=True):
                    pulls[reading.field] = pulls[reading.field] - force * sites.weights @ sites.rows[name]
            potential += energy
            at_mean += evaluate(part.energy, values | sites.offsets) @ sites.weights
            for name, pull in pulls.items():
                gradient[:, modal.places[name]] += pull @ modal.rotations[name]
        # At least the energy of the motion: V's swing in training, and this start's own energies.
        scales = [
            np.nan_to_num(abs(potential - at_mean), posinf=0),
            modal.quadratic_energy(y),
            1e-8 * abs(potential),
        ]
        scale = np.maximum(np.max(scales, axis=0), self._operators.model.samples.get("swing", 0))
        root, sigma = np.sqrt(2 * _HEADROOM * np.where(scale > 0, scale, 1.0)), np.zeros(count)
        if self._timeline.staggered:  # Half a step back, so that the mean of the two half steps is the start.
            force = gradient.copy()
            for drive, operator in self._drives:
                places = dict(zip(drive.function.inputs, drive.places, strict=True))
                values = np.atleast_2d(evaluate(drive.function.outputs[0], self._settings | places))
                force += (operator @ values[..., None])[..., 0]
            sigma = -h * (gradient[:, : modal.half] * y[:, modal.half :]).sum(axis=1) / root
            y[:, modal.half :] -= h * modal.rate(y, force)[:, modal.half :]
        return y, gradient, np.stack([root, potential, sigma], axis=1)

    def run(self, points: slice = slice(None)) -> Trajectories:
        modal, timeline, kernel = self._modal, self._timeline, self._cubature
        if len(kernel.operators) > 1:
            kernel = kernel._replace(operators=kernel.operators[points])
        size = LANES + modal.size + timeline.staggered * modal.half
        loop = cubature.time_loop(kernel)
        out, diverged_at, seconds = record(loop, kernel, self._slots[points], size, timeline)
        fields, ahead = {name: out[..., LANES:][..., place] for name, place in modal.places.items()}, {}
        if timeline.staggered:
            ahead = {name: fields[name] for name in self._operators.model.system.velocities.values()}
            fields |= {name: out[..., LANES + modal.half :][..., modal.places[name]] for name in ahead}
        return Trajectories(fields, ahead, out[..., :4], diverged_at, seconds, modal.rotations)
