"""The implicit midpoint rule. It conserves every quadratic invariant, and so the lifted energy."""

from liftrom.arrays import Array
from liftrom.kernels.machine import Machine
from liftrom.reduction.integrators.step import Step
from liftrom.reduction.integrators.terms import Frozen


def midpoint(step: Step) -> tuple[Machine, Array]:
    products = Frozen(step.terms, step.forced)
    refresh = step.terms.sample(step.at) + products.freeze(step.at)
    return step.solve(lambda name: products.addends(name, step.at), refresh=refresh)
