"""The implicit midpoint rule. It conserves every quadratic invariant, and so the lifted energy."""

from liftrom.arrays import Array
from liftrom.roms.machine import Machine
from liftrom.roms.step import Step
from liftrom.roms.terms import Frozen


def midpoint(step: Step) -> tuple[Machine, Array]:
    products = Frozen(step.terms, step.forced)
    refresh = step.terms.sample(step.midpoint) + products.freeze(step.midpoint)
    return step.solve(lambda name: products.addends(name, step.midpoint), refresh=refresh)
