"""The implicit step that every integrator here takes: m = y + dt/2 × rate(m), then y ← 2m - y.

The integrators differ in how they treat the products. The stiff linear part is eliminated: the two fields
of a pair are solved together by fixed matrices. What remains, the forcing, is small against the identity,
and sweeps take it to round-off.

For leapfrog data the step is staggered: positions leap from one whole step to the next, and the other
fields stand at the half steps, so that their midpoints are their values at the whole ones.
"""

from collections.abc import Callable, Sequence

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.lanes import LANES, padded
from liftrom.kernels.machine import DIFFERENCES, Machine
from liftrom.kernels.program import Addend, Operation, Program, Vector, joined
from liftrom.reduction.integrators.terms import NODE_BLOCK, Terms, scaled
from liftrom.reduction.operators import Operators
from liftrom.solvers.timeline import Timeline

Addends = Callable[[str], list[Addend]]


class Step:
    """An integrator adds to `start` and `prepare`, and then calls `solve`."""

    def __init__(self, operators: Operators, timeline: Timeline, explicit: Sequence[str] = ()) -> None:
        """The `explicit` fields are left out of the implicit solve, for the integrator to advance."""
        model, system = operators.model, operators.model.system
        self.model, self.h, self._timeline = model, timeline.step / 2, timeline
        self.leaping = system.velocities if timeline.staggered else {}
        self.implicit = [name for name in system.rates if name not in (*explicit, *self.leaping)]
        largest = max(NODE_BLOCK, sum(padded(model.size(name)) for name in system.fields))
        self.program = program = Program(operators.columns, operators.count, largest)
        self._ledger = program.vector(2)
        self.state = {
            name: program.vector(model.size(name)) for name in (*self.implicit, *self.leaping, *explicit)
        }
        self.midpoint = {name: program.vector(model.size(name)) for name in (*self.implicit, *system.sampled)}
        self.at = self.state | self.midpoint
        """The vectors at which the rates are taken."""
        self.terms = Terms(operators, program)
        self._partners = {
            name: other
            for pair in system.pairs
            for name, other in [(pair.position, pair.momentum), (pair.momentum, pair.position)]
            if {name, other} <= set(self.implicit)
        }
        self._positions = dict[str, str]()
        for name, other in self._partners.items():
            plain = (
                [piece.fields for piece in operators.rate(name)]
                == [(other,)]
                == [t.fields for t in system.rates[name]]
            )
            if plain and name not in self.terms.forced_locally and name not in self._positions:
                self._positions[other] = name
        self.forced = [name for name in self.implicit if name not in self._positions.values()]
        self.forcing = {name: program.vector(model.size(name)) for name in self.forced}
        self.start = list(self.terms.drive)
        self.prepare = list(self.terms.drive)
        for position, velocity in self.leaping.items():
            self.prepare += self._leap(position, velocity, 2 * self.h)

    def _leap(self, position: str, velocity: str, time: float) -> list[Operation]:
        return self.program.sum(
            self.state[position], self.state[position], [Addend(time, self.state[velocity])]
        )

    def _free(self, name: str, known: list[Addend], out: Vector) -> list[Operation]:
        """out = the state + h × (what is known of the rate + the forcing)."""
        program, base = self.program, self.state[name]
        if known:
            base = program.vector(base.size)
            self.prepare += program.sum(base, self.state[name], scaled(self.h, known))
        return program.sum(out, base, [Addend(self.h, self.forcing[name])])

    def _response(self, name: str, blocks: dict[str, Array], known: list[Addend]) -> list[Operation]:
        """Solve for a field's midpoint, and its position's. This takes its share out of `blocks`."""
        program, terms, h, position = self.program, self.terms, self.h, self._positions.get(name)
        back = blocks.pop(position, None) if position else None
        forward = h * terms.linear_blocks(position)[name] if position else np.zeros(0)
        loops = [h * blocks.pop(name)] if name in blocks else []  # Sweeps would diverge on a stiff damping.
        if position and back is not None:
            known, loops = [*known, terms.times(back, self.state[position])], [*loops, h * back @ forward]
        free = program.vector(self.state[name].size) if loops else self.midpoint[name]
        operations = self._free(name, known, free)
        if loops:
            gain = terms.times(_gain(sum(loops[1:], loops[0])), free)
            operations += program.sum(self.midpoint[name], free, [gain])
        if position:
            rate = terms.times(forward, self.midpoint[name])
            operations += program.sum(self.midpoint[position], self.state[position], [rate])
        return operations

    def _joint_response(
        self, blocks: dict[str, dict[str, Array]], known: dict[str, list[Addend]]
    ) -> list[Operation]:
        """The same, for a pair of which both fields are forced."""
        (a, b), program, size = known, self.program, self.model.rank
        forward, back = np.broadcast_arrays(
            *(self.h * blocks[x].pop(y, np.zeros((1, size, size))) for x, y in [(a, b), (b, a)])
        )
        gain = _gain(np.block([[0 * forward, forward], [back, 0 * back]]))
        free, parts = {name: program.vector(size) for name in known}, {a: slice(size), b: slice(size, None)}
        operations = [operation for name in known for operation in self._free(name, known[name], free[name])]
        for name, rows in parts.items():
            addends = [
                self.terms.times(gain[:, rows, columns], free[other]) for other, columns in parts.items()
            ]
            operations += program.sum(self.midpoint[name], free[name], addends)
        return operations

    def _step_back(self, products: Addends, known: Addends, refresh: Sequence[Operation]) -> list[Operation]:
        """Turn a start at a whole step into staggered fields, from which the first step leads back."""
        program, operations = self.program, list[Operation]()
        for name in self.implicit:
            operations += program.sum(self.midpoint[name], None, [Addend(1.0, self.state[name])])
        rates = {name: program.vector(self.state[name].size) for name in self.implicit}
        operations += [*refresh, *self.terms.local(self.at, rates)]
        for name, rate in rates.items():
            addends = self.terms.affine(name, self.at) + products(name) + known(name)
            operations += program.sum(rate, rate, addends)
        for name, rate in rates.items():
            operations += program.sum(self.state[name], self.state[name], [Addend(-self.h, rate)])
        return operations + [op for q, p in self.leaping.items() for op in self._leap(q, p, -2 * self.h)]

    def _count_supply(self) -> list[Operation]:
        """The step's work less its loss, each force times the move along it, and the sum over the steps."""
        program, system, operations = self.program, self.model.system, list[Operation]()
        gain = program.vector(1)
        operations += program.sum(gain, None, [Addend(2 * self.h, self.terms.power)])
        for target in (name for pair in system.pairs for name in (pair.position, pair.momentum)):
            if not (addends := self.terms.affine(target, self.at, supplies=True)):
                continue
            operations += program.sum(rate := program.vector(self.model.rank), None, addends)
            moved = system.conjugate(target)[0]
            move, factor = self.at[target], 2 * self.h
            if target in self.terms.inertia:
                momentum = self.terms.times(self.terms.inertia[target], move)
                operations += program.sum(move := program.vector(self.model.rank), None, [momentum])
            elif moved not in system.velocities:
                move, factor = program.vector(self.model.rank), 2.0
                operations += program.sum(move, self.at[moved], [Addend(-1.0, self.state[moved])])
            operations += [program.dot(gain, gain, -factor / float(system.conjugate(moved)[1]), rate, move)]
        last = Vector(self._ledger.offset + 1, 1)
        return operations + [
            program.dot(out, base, 1.0, gain, program.one)
            for out, base in [(self._ledger, self._ledger), (last, program.zero)]
        ]

    def _clock(self) -> tuple[list[Operation], list[Operation]]:
        """Set the time from a count of the steps, which gathers no round-off; and count one more."""
        program, timeline = self.program, self._timeline
        first = program.vector(1, np.array([timeline.start + (0 if timeline.staggered else self.h)]))
        count = program.vector(1)
        set_time = [program.dot(clock, first, 2 * self.h, count, program.one) for clock in program.clocks]
        return set_time, program.sum(count, count, [Addend(1.0, program.one)]) if set_time else []

    def solve(
        self, products: Addends, known: Addends = lambda _: [], refresh: Sequence[Operation] = ()
    ) -> tuple[Machine, Array]:
        """The machine and its slots.

        For each field, `products` act on the midpoint, and `known` is a part of the rate that does not.
        `refresh` runs before each sweep.
        """
        program, terms, guess, local = self.program, self.terms, list[Operation](), self.terms.forced_locally
        blocks = {name: terms.linear_blocks(name) for name in self.forced}
        given = {name: [*known(name), *terms.constants(name)] for name in self.forced}
        for name, own in blocks.items():
            given[name] += [
                terms.times(own.pop(source), self.state[source])
                for source in list(own)
                if source not in self.midpoint
            ]
        if self.leaping:  # The forces read positions alone, which are known before the sweeps.
            forces = {name: program.vector(self.model.rank) for name in local}
            self.prepare += terms.local(self.state, forces)
            given |= {name: [*given[name], Addend(1.0, force)] for name, force in forces.items()}
            sweep, local = list(refresh), set()
        else:
            sweep = [*refresh, *terms.local(self.midpoint, self.forcing)]
        implicit, waiting = bool(sweep), dict[str, list[Addend]]()
        for name in self.forced:
            response = []
            if self._partners.get(name) in self.forced and not waiting:
                waiting = {own: given[own] for own in (name, self._partners[name])}
                joint = self._joint_response(blocks, waiting)
            elif name in waiting:
                response, waiting = joint, {}
            else:
                response = self._response(name, blocks[name], given[name])
            addends = [
                terms.times(block, self.midpoint[source]) for source, block in blocks[name].items()
            ] + products(name)
            sweep += (
                program.sum(self.forcing[name], self.forcing[name] if name in local else None, addends)
                + response
            )
            implicit |= bool(addends)
            guess += response
        state, midpoint = (
            joined([part[name] for name in self.implicit]) for part in (self.state, self.midpoint)
        )
        finish = self._count_supply() if self.model.system.exchanges_energy else []
        finish += program.sum(change := program.vector(state.size), midpoint, [Addend(-1.0, state)])
        finish += program.sum(state, midpoint, [Addend(1.0, change)])
        self.start += self._step_back(products, known, refresh) if self.leaping else []
        set_time, tick = self._clock()
        phases = (
            set_time + self.start,
            set_time + self.prepare,
            guess,
            sweep if implicit else [],
            finish + tick,
        )
        return self._machine(phases, midpoint)

    def _machine(self, phases: Sequence[list[Operation]], midpoint: Vector) -> tuple[Machine, Array]:
        state, forcing = joined(list(self.state.values())), joined(list(self.forcing.values()))
        spare = self.program.vector(LANES + midpoint.size + DIFFERENCES * forcing.size)
        prepare, guessing, sweeping, finishing = np.cumsum([len(phase) for phase in phases[:-1]]).tolist()
        constants, slots = self.program.memory()
        machine = Machine(
            operations=np.array([operation for phase in phases for operation in phase], dtype=np.int64),
            phases=(prepare, guessing, sweeping, finishing),
            constants=constants,
            record=self._ledger.offset,
            record_size=LANES + state.size + (midpoint.size if self.leaping else 0),
            staggered=bool(self.leaping),
            state=state.offset,
            state_size=state.size,
            midpoint=midpoint.offset,
            unknowns=midpoint.size,
            forcing=forcing.offset,
            forcing_size=forcing.size,
            spare=spare.offset,
        )
        return machine, slots


def _gain(loop: Array) -> Array:
    """Returns (I - L)⁻¹ less I. Rounding the inverse itself would bias every step alike."""
    return np.linalg.solve(np.eye(loop.shape[-1]) - loop, loop)
