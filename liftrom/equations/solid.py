"""A hyperelastic solid, in the coordinates of its shape at rest.

    density (u_tt + damping u_t) = div(∂W/∂F) + div(viscosity grad u_t) - stiffness_damping K u_t + source

u is the displacement, F = I + grad u, W the stored energy for each volume, and K the stiffness at rest.
All components form the one field u, and so share one basis: in a thin body the motion along it is tiny, but
must match the square of the deflection's slope, which separate bases do not achieve at any rank.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import product

import sympy
from sympy import Expr, Matrix, S

from liftrom.equations.statement import Equation, Given, Pair
from liftrom.spaces.assembly import COMPONENTS
from liftrom.spaces.sites import POINTS
from liftrom.symbolic.expressions import names_in, symbol

INVARIANTS = ("I1", "I2", "J")
Material = Callable[[Matrix, Expr, Expr], Expr]
"""From grad u and Lamé's constants λ and μ to W."""


def _volume_ratio(slopes: Matrix) -> Expr:
    return (sympy.eye(slopes.rows) + slopes).det(method="laplace")


def _hooke(strain: Matrix, lame: Expr, shear: Expr) -> Expr:
    return lame / 2 * strain.trace() ** 2 + shear * sum(entry**2 for entry in strain)


def _neo_hookean(slopes: Matrix, lame: Expr, shear: Expr) -> Expr:
    stretch, swelling = (
        slopes.trace() + sum(entry**2 for entry in slopes) / 2,
        sympy.log(_volume_ratio(slopes)),
    )
    return shear * (stretch - swelling) + lame / 2 * swelling**2


MATERIALS: dict[str, Material] = {
    "linear": lambda slopes, *moduli: _hooke((slopes + slopes.T) / 2, *moduli),
    "saint-venant-kirchhoff": lambda slopes, *moduli: _hooke(
        (slopes + slopes.T + slopes.T * slopes) / 2, *moduli
    ),
    "neo-hookean": _neo_hookean,
}


def displacement_slopes(dimension: int) -> Matrix:
    """grad u, in the symbols ux_x, ux_y and so on."""
    return Matrix(dimension, dimension, lambda i, j: symbol(f"{COMPONENTS[i]}_{'xyz'[j]}"))


def material_energy(material: str, young: Expr, poisson: Expr, dimension: int) -> Expr:
    """W of one of the MATERIALS. In two dimensions the solid is in plane strain."""
    lame, shear = young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 * (1 + poisson))
    return MATERIALS[material](displacement_slopes(dimension), lame, shear)


def energy_in_slopes(energy: Expr, dimension: int) -> Expr:
    """The energy with its INVARIANTS written out in slopes: the first two of FᵀF, and J = det F."""
    slopes = displacement_slopes(dimension)
    deformation, ratio = sympy.eye(dimension) + slopes, _volume_ratio(slopes)
    second = ratio**2 if dimension == 2 else sum(entry**2 for entry in deformation.cofactor_matrix("laplace"))
    values = (sum(entry**2 for entry in deformation), second, ratio)
    return energy.xreplace(dict(zip(map(symbol, INVARIANTS), values, strict=True)))


def _stiffness_at_rest(energy: Expr, readings: Sequence[str], factor: Expr) -> list[Given]:
    """A damping of `factor` times the second derivatives of W at rest, with one entry for each value."""
    rest, pairs = dict.fromkeys(map(symbol, readings), S.Zero), dict[Expr, list[tuple[str, str]]]()
    forces = {name: energy.diff(symbol(name)) for name in readings}
    for a, b in product(readings, repeat=2):
        if a <= b and (modulus := forces[a].diff(symbol(b)).xreplace(rest | {symbol("t"): S.Zero})) != 0:
            pairs.setdefault(modulus, []).extend(dict.fromkeys([(a, b), (b, a)]))
    return [
        Given("damping", POINTS, factor * modulus, tuple((1.0, pair) for pair in own))
        for modulus, own in pairs.items()
    ]


def solid(
    energy: Expr,
    dimension: int,
    density: Expr = S.One,
    source: Sequence[Expr] = (),
    damping: Expr = S.Zero,
    viscosity: Expr = S.Zero,
    stiffness_damping: Expr = S.Zero,
    may_invert: bool = False,
    places: Collection[str] = "xyz",
) -> Equation:
    """The energy is in the components and their slopes. Unless it `may_invert`, a run stops where J ≤ 0.

    `places` are the symbols that vary in space. A density without them multiplies the mesh's own mass.
    """
    values, slopes = COMPONENTS[:dimension], [entry.name for entry in displacement_slopes(dimension)]
    squares, slope_squares = (tuple((1.0, (name, name)) for name in names) for names in (values, slopes))
    given = [
        *[Given("mass", POINTS, S.One, squares)] * bool(names_in(density, damping) & set(places)),
        Given("damping", POINTS, viscosity, slope_squares),
        *(
            _stiffness_at_rest(energy, [*values, *slopes], stiffness_damping)
            if stiffness_damping != 0
            else ()
        ),
        *(
            Given("load", POINTS, force, ((1.0, (name,)),))
            for name, force in zip(values, source, strict=False)
        ),
    ]
    return Equation(
        "solid",
        (
            Pair(
                "u",
                "u_t",
                damping=damping,
                given=tuple(p for p in given if p.coefficient != 0),
                density=density,
            ),
        ),
        gradients={"u": S.Zero},
        potential=energy,
        slopes={name: "u" for name in (*values, *slopes) if energy.has(symbol(name))},
        sites=POINTS,
        positive=S.One if may_invert else _volume_ratio(displacement_slopes(dimension)),
    )
