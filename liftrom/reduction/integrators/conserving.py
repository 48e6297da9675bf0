"""A linearly implicit step that conserves the lifted energy.

The lifted model is p' = D q - 2c Gᵀ a, a' = G p, and conserves its energy for any G. So G is frozen
at an estimate of the half step, and the midpoint rule solves the linear system that remains.
"""

from liftrom.arrays import Array
from liftrom.equations.system import System
from liftrom.kernels.machine import Machine
from liftrom.kernels.program import Addend, Operation
from liftrom.reduction.integrators.step import Step
from liftrom.reduction.integrators.terms import Frozen, scaled


def outside_the_energy(system: System) -> list[str]:
    """Fields such as cos(q/2), which only enter G."""
    inside = {name for term in system.lifted_energy or () for name in term.fields}
    inside |= {name for pair in system.pairs for name in (pair.position, pair.momentum)}
    return [name for name in system.rates if name not in inside]


def _stagger(step: Step, outside: list[str]) -> None:
    """Keep these fields half a step from the others, and advance them by leapfrog."""
    program, terms, h = step.program, step.terms, step.h
    products = Frozen(terms, outside)
    rates = {name: program.vector(step.state[name].size) for name in outside}
    now = step.state | {name: program.vector(rates[name].size) for name in outside if name in products.fields}
    behind = list[Operation]()
    for position, velocity in step.leaping.items():  # These have leapt already.
        now[position] = program.vector(step.state[position].size)
        behind += program.sum(now[position], step.state[position], [Addend(-h, step.state[velocity])])
    compute = products.freeze(now)
    for name in outside:
        compute += program.sum(rates[name], None, terms.affine(name, now) + products.addends(name, now))
    for name in outside:  # At the start, the rates are still zero.
        if name in products.fields:
            compute = program.sum(now[name], step.state[name], [Addend(h, rates[name])]) + compute
    step.start += behind + compute
    step.prepare += behind + compute
    back = 2 * h if step.leaping else h
    for name in outside:
        step.start += program.sum(step.state[name], step.state[name], [Addend(-back, rates[name])])
        step.prepare += program.sum(step.state[name], step.state[name], [Addend(2 * h, rates[name])])


def conserving(step: Step) -> tuple[Machine, Array]:
    program, terms, system = step.program, step.terms, step.model.system
    products = Frozen(terms, step.implicit)
    sampled = {name: step.midpoint[name] for name in system.sampled}
    step.start += terms.sample(step.state | sampled) + products.freeze(step.state | sampled)
    if outside := outside_the_energy(system):
        _stagger(step, outside)
    estimates = step.state | sampled
    for name in step.implicit:
        if name in products.fields or (sampled and name in system.velocities):
            # The last step's G is good enough here, and saves a pass over the tensors.
            rate = terms.affine(name, step.state) + products.addends(name, step.state)
            estimates[name] = program.vector(step.state[name].size)
            step.prepare += program.sum(estimates[name], step.state[name], scaled(step.h, rate))
    step.prepare += terms.sample(estimates) + products.freeze(estimates)
    return step.solve(lambda name: products.addends(name, step.at))
