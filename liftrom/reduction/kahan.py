"""Kahan's step for y' = A y + B(y, y). It is linearly implicit, and does not conserve the lifted energy.

Written for the midpoint m, its rate is A m + B(y, m) + B(m, y) - B(y, y).
"""

from liftrom.arrays import Array
from liftrom.kernels.machine import Machine
from liftrom.reduction.step import Step
from liftrom.reduction.terms import Frozen, scaled


def kahan(step: Step) -> tuple[Machine, Array]:
    left, right = Frozen(step.terms, step.forced, factor=0), Frozen(step.terms, step.forced, factor=1)
    step.prepare += left.freeze(step.state) + right.freeze(step.state)
    return step.solve(
        products=lambda name: left.addends(name, step.midpoint) + right.addends(name, step.midpoint),
        known=lambda name: scaled(-1.0, left.addends(name, step.state)),
    )
