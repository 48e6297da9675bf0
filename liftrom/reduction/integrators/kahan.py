"""Kahan's step for y' = A y + B(y, y). It is linearly implicit, and does not conserve the lifted energy.

Written for the midpoint m, its rate is A m + B(y, m) + B(m, y) - B(y, y).
"""

from liftrom.arrays import Array
from liftrom.kernels.machine import Machine
from liftrom.reduction.integrators.step import Step
from liftrom.reduction.integrators.terms import Frozen, scaled


def kahan(step: Step) -> tuple[Machine, Array]:
    left, right = Frozen(step.terms, step.forced, factor=0), Frozen(step.terms, step.forced, factor=1)
    freeze = left.freeze(step.state) + right.freeze(step.state)
    step.start += freeze
    step.prepare += freeze
    return step.solve(
        products=lambda name: left.addends(name, step.at) + right.addends(name, step.at),
        known=lambda name: scaled(-1.0, left.addends(name, step.state)),
    )
