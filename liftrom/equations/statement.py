"""An equation, stated once. The full model, the energies, the lifting and the reduced models follow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

from sympy import Expr, S

from liftrom.spaces.forms import Products

Role: TypeAlias = Literal["stiffness", "damping", "load", "mass"]


@dataclass(frozen=True)
class Given:
    """coefficient × a matrix or vector that the mesh holds under this name, or a sum over its sites."""

    role: Role
    name: str
    coefficient: Expr = S.One
    """The factor, in the parameters; for a load also in t; and for a sum over sites also in their places."""
    products: Products = ()
    """If there are any, `name` is that of a set of sites, and these are summed over it."""
    on_position: bool = False
    """Whether a load adds to the rate of the position, as it can only in a pair without a velocity."""


@dataclass(frozen=True)
class Pair:
    """Two fields with position' = scale δE/δmomentum and momentum' = -scale δE/δposition, for the energy E.

    If the momentum is a `velocity`, E holds density × momentum²/(2 scale), and position' = momentum. Then
    density (momentum' + damping momentum) = -scale δE/δposition + div(viscosity grad momentum) + source.
    """

    position: str
    momentum: str
    scale: Expr = S.One
    velocity: bool = True
    damping: Expr = S.Zero
    """The rate of loss, in the axes and the parameters."""
    source: Expr = S.Zero
    """The force from outside, in the axes, the parameters and t."""
    given: tuple[Given, ...] = ()
    basis: str = ""
    """A name for its basis, where that is not the first."""
    density: Expr = S.One
    viscosity: Expr = S.Zero
    """Like the density, it is an expression in the axes and the parameters."""


@dataclass(frozen=True)
class Condition:
    """What holds at one end of a grid's axis. Without one, a field has the grid's kind of end, at 0."""

    field: str
    axis: int
    side: int
    """0 for the low end, 1 for the high one. A periodic axis has only a high one."""
    kind: Literal["dirichlet", "neumann", "periodic"]
    """The value is the field's; its slope along the axis; or what it gains over one period."""
    value: Expr = S.Zero
    """The value, in the parameters, t and the other axes."""
    clamped: bool = False
    """Whether the slope is 0 too, at a Dirichlet end. Otherwise a second derivative sees a hinge there."""
    impedance: Expr = S.Zero
    """The force with which an absorbing Neumann end resists, for each unit of area and of velocity."""


@dataclass(frozen=True)
class Equation:
    """E is the integral of the velocities' squares, each gradients[u] |grad u|²/2, and the potential."""

    name: str
    pairs: tuple[Pair, ...]
    gradients: Mapping[str, Expr]
    """Each field's coefficient, in the axes and the parameters."""
    potential: Expr
    """The density, in the fields that are no velocities, their `slopes`, the axes, the parameters and t."""
    slopes: Mapping[str, str] = field(default_factory=dict)
    """Each symbol that stands for a derivative, and its field. The symbol u_xy reads u by the operator xy."""
    conditions: tuple[Condition, ...] = ()
    complex_fields: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """Users see these in place of their real and imaginary parts."""
    unmeasured: tuple[str, ...] = ()
    """The fields that users see, but for which no error is reported."""
    laplacians: Mapping[str, str] = field(default_factory=dict)
    """Starts that may stand in for a field's own, by giving its Laplacian."""
    mass: tuple[str, ...] = ()
    """Fields whose squares add up to a second invariant."""
    identity: Mapping[str, str] | None = None
    """What keys its runs in a store, if not the whole statement: format 1 knew only this much of it."""
    sites: str = ""
    """The mesh's set of sites that sums the whole potential, where its nodes are to sum no part of it."""
    fixed_values: tuple[tuple[str, Expr], ...] = ()
    """Each field that is not zero at an assembled mesh's fixed unknowns, with its values there."""
    positive: Expr = S.One
    """What is positive at every site unless an element has turned inside out. It is in the `slopes`."""

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return (*(pair.position for pair in self.pairs), *(pair.momentum for pair in self.pairs))

    def derivative(self, slope: str) -> str:
        """The operator by which one of the `slopes` reads its field."""
        return slope.removeprefix(f"{self.slopes[slope]}_")

    @cached_property
    def velocities(self) -> dict[str, str]:
        """The velocity of each position that has one."""
        return {pair.position: pair.momentum for pair in self.pairs if pair.velocity}

    @cached_property
    def second_order(self) -> bool:
        return all(pair.velocity for pair in self.pairs)

    @cached_property
    def shown(self) -> dict[str, tuple[str, ...]]:
        """What users see: a real field, or the two parts of a complex one."""
        owners = {part: name for name, parts in self.complex_fields.items() for part in parts}
        return {
            owners.get(n, n): self.complex_fields[owners[n]] if n in owners else (n,) for n in self.fields
        }

    @cached_property
    def measured(self) -> dict[str, tuple[str, ...]]:
        return {name: parts for name, parts in self.shown.items() if name not in self.unmeasured}

    @cached_property
    def judged(self) -> dict[str, tuple[str, ...]]:
        """The fields by whose error a reduced model is judged."""
        return {n: parts for n, parts in self.measured.items() if parts[0] not in self.velocities.values()}

    @cached_property
    def starts(self) -> dict[str, type]:
        """The names of the starting fields, such as q0, each with float or complex."""
        own: dict[str, type] = {
            f"{name}0": complex if len(parts) == 2 else float for name, parts in self.shown.items()
        }
        return own | dict.fromkeys(self.laplacians, float)
