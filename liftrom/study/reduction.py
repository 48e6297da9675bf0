"""Which reduced models to build: the methods' systems and variants, checked before anything runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from liftrom.arrays import Point
from liftrom.equations.statement import Equation
from liftrom.equations.system import System
from liftrom.errors import InputError
from liftrom.reduction.learning import stiffness_term
from liftrom.reduction.methods import METHODS, UNIVERSAL
from liftrom.spaces.space import Space
from liftrom.study.schema import ReduceTable

_USUAL, _TWIN_FACTOR = "lifted", 4


class CannotReduce(InputError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key, self.message = key, message

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"


@dataclass(frozen=True)
class Variant:
    """A kind of ROM, at any rank."""

    method: str
    integrator: str
    scheme: str
    factor: int | None = None

    @property
    def twin_factor(self) -> int:
        return self.factor if self.method == UNIVERSAL and self.factor else _TWIN_FACTOR

    def __str__(self) -> str:
        return f"{self.method}, " + (f"m={self.factor}r" if self.factor else self.integrator)


@dataclass(frozen=True)
class Reduction:
    systems: dict[str, System]
    twins: dict[str, System]
    """For each method, unless no error is to be estimated."""
    variants: dict[str, list[Variant]]
    """For each scheme that the snapshots may come from."""
    lifting: str | None
    ranks: tuple[int, ...]
    tolerance: float | None
    largest_rank: int
    seed: int
    learning: System | None
    """The system whose stiffness is to be fitted to the snapshots."""
    max_rank: int | None = None
    """The user's own limit. Without one, a tolerance may take the rank beyond `largest_rank`."""
    stated_factors: bool = False
    windows: int | None = None
    """The number of windows in time, if the user chose it."""

    def frees_sites(self, variant: Variant) -> bool:
        """Whether liftrom chooses how many sites a model of this kind has."""
        return variant.method == UNIVERSAL and bool(variant.factor) and not self.stated_factors


def _systems(
    equation: Equation, space: Space, points: Sequence[Point], methods: Sequence[str] | None
) -> dict[str, tuple[System, str | None]]:
    found = {}
    for method in methods or [_USUAL]:
        try:
            found[method] = METHODS[method].system(equation, space, points)
        except InputError as error:
            if methods:
                cause = f"{method} cannot serve this equation and its potential: {error}"
                raise CannotReduce("methods", f"{cause} {UNIVERSAL} can, and so can psd.") from None
            return _systems(equation, space, points, [UNIVERSAL])
    return found


def plan_reduction(
    equation: Equation,
    space: Space,
    points: Sequence[Point],
    table: ReduceTable,
    largest_rank: int,
    schemes: Sequence[str],
) -> Reduction:
    windowed = (table.windows or 1) > 1
    found = _systems(equation, space, points, table.methods or ([UNIVERSAL] if windowed else None))
    if windowed and UNIVERSAL not in found:
        raise CannotReduce(
            "windows", f"only {UNIVERSAL} has windows in time. Add it to methods, or remove this key."
        )
    balanced = (
        table.basis == "balanced" if table.basis else any(METHODS[name].prefers_balanced for name in found)
    )
    systems = {method: system.balanced() if balanced else system for method, (system, _) in found.items()}
    variants: dict[str, list[Variant]] = {scheme: [] for scheme in schemes}
    for (name, system), scheme in ((entry, scheme) for entry in systems.items() for scheme in schemes):
        method = METHODS[name]
        try:
            integrators = method.integrators(system, table.integrators, scheme)
        except InputError as error:
            raise CannotReduce("integrators", str(error)) from None
        factors = getattr(table, method.factors) if method.factors and system.forces else [None]
        variants[scheme] += [Variant(name, own, scheme, factor) for own in integrators for factor in factors]
    twin = METHODS[UNIVERSAL].system(equation, space, points)[0]
    twins = {
        method: replace(twin, fields={name: system.fields[name] for name in twin.fields})
        for method, system in systems.items()
        if table.estimate
    }
    learning = (twin.balanced() if balanced else twin) if table.learn else None
    if learning and not stiffness_term(learning):
        cause = "it serves one wave field, with no boundary values and no wave_speed in the axes."
        raise CannotReduce("learn", f"{cause} Give a grid or a stiffness, and no learn.")
    lifting = next(filter(None, (found[name][1] for name in METHODS if name in found)), None)
    return Reduction(
        systems,
        twins,
        variants,
        lifting,
        table.ranks,
        table.tolerance,
        largest_rank,
        table.seed,
        learning,
        table.max_rank,
        "cubature_factors" in table.model_fields_set,
        table.windows,
    )
