"""The four methods: which system each projects, and which integrators it takes."""

from collections.abc import Sequence

from liftrom.arrays import Point
from liftrom.equations.former import System
from liftrom.equations.kgz import LIFTING, Kgz
from liftrom.equations.start import Equation
from liftrom.lifting.derive import derive_lifting, standard_lifting
from liftrom.lifting.display import describe_lifting

METHODS = ("lifted", "standard-lifted", "psd", "spdeim")
NOT_QUADRATIC = "kahan needs a quadratic model, and a sampled lifting is not one."


def system_of(method: str, equation: Equation, points: Sequence[Point]) -> tuple[System, str | None]:
    """The system, and its lifting in words."""
    if method in ("psd", "spdeim"):
        return equation.system(), None
    if isinstance(equation, Kgz):
        return equation.lifted_system(), LIFTING
    lifting = (
        derive_lifting(equation.potential, points)
        if method == "lifted"
        else standard_lifting(equation.potential)
    )
    return equation.lifted_system(lifting), describe_lifting(lifting)


def integrators_of(method: str, system: System, wanted: Sequence[str]) -> list[str]:
    if method in ("psd", "spdeim"):
        return ["midpoint"]
    if method == "standard-lifted":  # It has no energy to conserve.
        return [name for name in wanted if name != "conserving"] or ["kahan"]
    return [name for name in wanted if name != "kahan" or not system.sampled]
