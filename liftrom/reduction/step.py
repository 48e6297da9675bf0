"""The implicit step that every integrator here takes: m = y + dt/2 × rate(m), then y ← 2m - y.

The integrators differ in how they treat the products. The stiff linear part is eliminated: a field
such as q, whose rate is linear in one other, is solved together with that one by a fixed matrix.
What remains, the forcing, is small against the identity, and sweeps take it to round-off.
"""

from collections.abc import Callable, Sequence

import numpy as np

from liftrom.arrays import Array, Point, columns_of
from liftrom.kernels.lanes import LANES, padded
from liftrom.kernels.machine import DIFFERENCES, Machine
from liftrom.kernels.program import Addend, Operation, Program, joined
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.terms import NODE_BLOCK, Terms, scaled


class Step:
    """An integrator adds to `start` and `prepare`, and then calls `solve`."""

    def __init__(
        self, model: ReducedModel, points: Sequence[Point], dt: float, explicit: Sequence[str] = ()
    ) -> None:
        """The `explicit` fields are left out of the implicit solve, for the integrator to advance."""
        system = model.system
        self.implicit = [name for name in system.rates if name not in explicit]
        largest = max(NODE_BLOCK, sum(padded(model.size(name)) for name in system.fields))
        self.program = program = Program(columns_of(points), len(points), largest)
        self.model, self.terms, self.h = model, Terms(model, program), dt / 2
        self.state = {name: program.vector(model.size(name)) for name in (*self.implicit, *explicit)}
        self.midpoint = {name: program.vector(model.size(name)) for name in (*self.implicit, *system.sampled)}
        self._positions: dict[str, str] = {}
        for name in self.implicit:
            match system.rates[name]:
                case [term] if len(term.fields) == 1 and name not in system.nodal_rates:
                    if not {name, term.fields[0]} & {*self._positions, *self._positions.values()}:
                        self._positions[term.fields[0]] = name
        self.forced = [name for name in self.implicit if name not in self._positions.values()]
        self.forcing = {name: program.vector(model.size(name)) for name in self.forced}
        self.start: list[Operation] = []
        self.prepare: list[Operation] = []

    def _response(self, name: str, blocks: dict[str, Array], known: list[Addend]) -> list[Operation]:
        """From a field's forcing to its midpoint, and its position's. Takes its share out of `blocks`."""
        program, terms, h = self.program, self.terms, self.h
        position, base = self._positions.get(name), self.state[name]
        known = [*known, *terms.constants(name)]
        back = blocks.pop(position, None) if position else None
        if position and back is not None:
            known.append(terms.times(back, self.state[position]))
        if known:
            base = program.vector(base.size)
            self.prepare += program.sum(base, self.state[name], scaled(h, known))
        free = self.midpoint[name] if back is None else program.vector(base.size)
        operations = program.sum(free, base, [Addend(h, self.forcing[name])])
        if position:
            forward = h * terms.linear_blocks(position)[name]
            if back is not None:
                # (I - L)⁻¹ as I + (I - L)⁻¹ L: rounding the inverse itself would bias every step alike.
                loop = h * back @ forward
                gain = np.linalg.solve(np.eye(base.size) - loop, loop)
                operations += program.sum(self.midpoint[name], free, [terms.times(gain, free)])
            rate = terms.times(forward, self.midpoint[name])
            operations += program.sum(self.midpoint[position], self.state[position], [rate])
        return operations

    def solve(
        self,
        products: Callable[[str], list[Addend]],
        known: Callable[[str], list[Addend]] = lambda _: [],
        refresh: Sequence[Operation] = (),
    ) -> tuple[Machine, Array]:
        """The machine and its slots.

        For each field, `products` act on the midpoint, and `known` is a part of the rate that does not.
        `refresh` runs before each sweep.
        """
        program, guess = self.program, list[Operation]()
        sweep = [*refresh, *self.terms.nodal(self.midpoint, self.forcing)]
        for name in self.forced:
            blocks = self.terms.linear_blocks(name)
            response = self._response(name, blocks, known(name))
            linear = [self.terms.times(block, self.midpoint[source]) for source, block in blocks.items()]
            nodal = self.forcing[name] if name in self.model.system.nodal_rates else None
            sweep += program.sum(self.forcing[name], nodal, linear + products(name)) + response
            guess += response
        state, midpoint = (
            joined([part[name] for name in self.implicit]) for part in (self.state, self.midpoint)
        )
        forcing = joined(list(self.forcing.values()))
        change = program.vector(state.size)
        finish = program.sum(change, midpoint, [Addend(-1.0, state)])
        finish += program.sum(state, midpoint, [Addend(1.0, change)])
        spare = program.vector(LANES + midpoint.size + DIFFERENCES * forcing.size)
        phases = (self.start, self.prepare, guess, sweep, finish)
        prepare, guessing, sweeping, finishing = np.cumsum([len(phase) for phase in phases[:-1]]).tolist()
        constants, slots = program.memory()
        machine = Machine(
            operations=np.array([operation for phase in phases for operation in phase], dtype=np.int64),
            phases=(prepare, guessing, sweeping, finishing),
            constants=constants,
            state=state.offset,
            state_size=joined(list(self.state.values())).size,
            midpoint=midpoint.offset,
            unknowns=midpoint.size,
            forcing=forcing.offset,
            forcing_size=forcing.size,
            spare=spare.offset,
        )
        return machine, slots
