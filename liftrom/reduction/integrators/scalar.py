"""The step of the cubature method in one basis, set up for its kernel (kernels/cubature.py)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.contractions import TOGETHER
from liftrom.kernels.cubature import time_loop
from liftrom.kernels.cubature_slots import CONSTANT, DATA, NUMBERS, ROOT, SIGMA, STEADY, TAYLOR, Cubature
from liftrom.kernels.cubature_start import MOTION, POWER, begin
from liftrom.kernels.lanes import LANES, padded
from liftrom.kernels.pointwise import Pointwise
from liftrom.kernels.program import Program
from liftrom.reduction.integrators.modal import Modal
from liftrom.reduction.separated import Affine, AffineSum, Separation, Terms, stacked
from liftrom.reduction.trajectories import Trajectories, record
from liftrom.solvers.timeline import Timeline

_HEADROOM = 30
"""V + C starts at this many times the energy of the motion. At 1, the error has a floor at any rank."""


@dataclass(frozen=True)
class Started:
    """Some points at their start, in the kernel's slots. Only their s is still to be set."""

    table: Cubature
    slots: Array
    motion: Array
    """For each point, at least the energy of its motion."""
    power: Array
    """∇V·p. A staggered step holds s half a step back, which this gives."""

    @property
    def root(self) -> Array:
        """√(2(V + C)), with a C that leaves room for the motion."""
        return np.sqrt(2 * _HEADROOM * np.where(self.motion > 0, self.motion, 1.0))

    def of(self, points: slice) -> "Started":
        if points == slice(None):
            return self
        operators, couplings = (
            own[points] if len(own) > 1 else own for own in (self.table.operators, self.table.couplings)
        )
        table = self.table._replace(operators=operators, couplings=couplings)
        return Started(table, self.slots[points], self.motion[points], self.power[points])


class ScalarStep:
    """All of a step that does not depend on the point. A point's slot is θ times a fixed matrix."""

    def __init__(self, separation: Separation, terms: Terms, dt: float, staggered: bool) -> None:
        self.modal = modal = Modal(terms, dt / 2, staggered)
        self._terms, self._count, units = terms, separation.count, np.eye(separation.count)
        self._program = program = Program(
            dict(zip(separation.names, units[1:], strict=False)), self._count, 0
        )
        self._swing = separation.swing
        self._ahead = list(terms.system.velocities.values()) * staggered
        self._head = program.vector(LANES).offset
        # Until the start, the slot's g holds b.
        filled = {CONSTANT: modal.gradient, STEADY: modal.supplied}
        for number in range(NUMBERS + 1):
            program.vector(modal.size, stacked(filled.get(number, {}), self._count, modal.size))
        operators = [
            {n: modal.as_gradient(load.target, own) for n, own in load.operator.items()}
            for load in terms.loads
        ]
        loaded = (
            modal.size
            if any(own[modal.half :].any() for parts in operators for own in parts.values())
            else modal.half
        )
        drives = [
            [
                *self._call(load.function, load.places),
                self._kept({n: own[:loaded].T for n, own in parts.items()}),
            ]
            for load, parts in zip(terms.loads, operators, strict=True)
            if parts
        ]
        sums, readings = self._sums()
        constants, slots = program.memory()
        self._slots = AffineSum(dict(enumerate(slots[:, self._head :])), slots.shape[1] - self._head)
        self._table = Cubature(
            size=modal.size,
            reach=modal.size if any(reading[0] >= modal.half for reading in readings) else modal.half,
            loaded=loaded,
            modes=terms.rank,
            operators=np.empty((0, 0)),
            dense=modal.dense,
            halved=modal.halved,
            coupled=modal.coupled,
            couplings=np.empty((0, 0)),
            shares=np.empty((0, 0)),
            sums=np.array(sums, np.int64).reshape(-1, TAYLOR + 1),
            readings=np.array(readings, np.int64).reshape(-1, 4),
            drives=np.array(drives, np.int64).reshape(-1, DATA + 1),
            constants=constants,
            exchanges=terms.system.exchanges_energy,
            staggered=staggered,
            allowed_miss=0.0 if staggered else separation.allowed_miss,
            dt=float(dt),
            start=0.0,
        )

    def _kept(self, values: Affine) -> int:
        """The place in a slot that holds these values."""
        rows = stacked(values, self._count)
        return self._program.vector(rows.shape[1], rows).offset - self._head

    def _call(self, function: Pointwise, inputs: Array) -> list[int]:
        """The first entries of a row of the kernel's tables. `inputs` is (inputs, sites)."""
        program, (_, count) = self._program, inputs.shape
        width = padded(count)
        rows = stacked({0: np.pad(inputs, [(0, 0), (0, width - count)])}, self._count)
        values = program.vector(rows.shape[1], rows)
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
        modal, constant, sums, readings = self.modal, self._program.constant, [], list[list[int]]()
        for part, sites, expansion in self._terms.sites:
            # Copies of the last site, of no weight, fill the last vector.
            count = len(sites.weights)
            sites = sites[filled := np.arange(padded(count)).clip(max=count - 1)]
            taylor = self._kept({n: own[..., filled] for n, own in expansion.items()}) if expansion else -1
            function = sites.function(*part.derivatives, part.energy, *part.time_derivative)
            inputs = [np.zeros(len(sites.weights))] * len(sites.rows) + list(sites.places.values())
            call = self._call(function, np.array(inputs))[:-1]
            sums.append(
                [*call, count, constant(sites.weights[:count]), len(sites.rows), len(readings), taylor]
            )
            for name, reading in part.readings.items():
                rows = sites.rows[name] @ modal.rotations[reading.field]
                readings.append(
                    [modal.places[reading.field].start, *map(constant, (sites.offsets[name], rows.T, rows))]
                )
        return sums, readings

    def vector(self, slots: Array, number: int) -> Array:
        """One of the slots' vectors, as a view."""
        return slots[:, LANES + number * self.modal.size :][:, : self.modal.size]

    def fields(self, y: Array) -> dict[str, Array]:
        """Each field of the states y, (..., size), as a view. They are in the rotated modes."""
        return {name: y[..., place] for name, place in self.modal.places.items()}

    def start(
        self, theta: Array, fields: Mapping[str, Array], time: float, first: bool = True, brief: bool = False
    ) -> Started:
        """The slots of the points with these θ, whose fields in the rotated modes are given at this time.

        Only a run's `first` start finds its motion. For a `brief` run of all the points at once, a stiffness
        of few terms is not summed for each point, which would cost as much as several steps.
        """
        modal, table, slots = self.modal, self._table, self._slots.for_each(theta)
        (linear, packed), found = modal.at(theta), np.zeros((len(theta), 2))
        for name, place in modal.places.items():
            slots[:, LANES + place.start : LANES + place.stop] = fields[name]
        start = time + (0 if table.staggered else table.dt / 2)
        terms = modal.coupling.few_terms(theta) if brief and len(theta) >= TOGETHER else None
        couplings, shares = terms or (modal.coupling.at(theta), table.shares)
        table = table._replace(operators=packed, couplings=couplings, shares=shares, start=start)
        begin(table, linear, slots, float(time), first, found)
        return Started(table, slots, np.fmax(found[:, MOTION], self._swing), found[:, POWER])

    def run(self, started: Started, root: Array, timeline: Timeline) -> Trajectories:
        """Step from a start at which √(2(V + C)) is this root."""
        modal, table, numbers = self.modal, started.table, self.vector(started.slots, NUMBERS)
        numbers[:, ROOT], numbers[:, SIGMA] = root, -table.dt / 2 * started.power / root
        size = LANES + modal.size + table.staggered * modal.half
        out, diverged_at, seconds = record(time_loop(table), table, started.slots, size, timeline)
        fields = self.fields(out[..., LANES:])
        ahead = {name: fields[name] for name in self._ahead}
        for name in ahead:
            fields[name] = out[..., LANES + modal.half :][..., modal.places[name]]
        return Trajectories(fields, ahead, out[..., :4], diverged_at, seconds, modal.rotations)
