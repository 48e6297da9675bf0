"""From a study to a solid's equation and starts, and to the components that outputs read."""

from collections.abc import Collection

from sympy import Expr

from liftrom.equations.mesh_sampling import component_names
from liftrom.equations.solid import energy_in_slopes, material_energy, solid
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import Space, places_of
from liftrom.study.schema import Study
from liftrom.study.solid_table import SolidModel
from liftrom.symbolic.expressions import names_in


def solid_of(study: Study, model: SolidModel, space: Space) -> Equation:
    dimension = len(space.axis_names)
    for key, value in model:
        if isinstance(value, tuple) and len(value) not in (0, dimension):
            cause = f"it has {len(value)} components, but the mesh has {dimension} axes."
            raise study.error("model", key, f"{cause} Give one for each.")
    if model.potential is not None:
        energy = energy_in_slopes(model.potential, dimension)
    else:
        assert model.material and model.young is not None and model.poisson is not None
        energy = material_energy(model.material, model.young, model.poisson, dimension)
    return solid(
        energy,
        dimension,
        model.density,
        model.source,
        model.damping,
        model.viscosity,
        model.stiffness_damping,
        may_invert=model.material == "linear",
        places=places_of(space),
    )


def components_read(
    equation: Equation, space: Space, expression: Expr, used: Collection[str]
) -> dict[str, tuple[str, int | str]]:
    """The components and their slopes among the `used` names of an output, as `Output.slopes` lists them."""
    count, known = space.components if isinstance(space, Mesh) else 1, dict[str, tuple[str, int | str]]()
    for field in equation.fields:
        for name, operator in component_names(field, count * (count > 1)).items():
            known[name] = (field, operator)
            known |= {f"{name}_{axis}": (field, f"{operator}_{axis}") for axis in space.axis_names}
        if count > 1 and field in names_in(expression):
            names = " or ".join(component_names(field, count))
            raise InputError(f"{field} has {count} components. Choose one, as {names}.")
        if lacking := [name for name in component_names(field) if name in used and name not in known]:
            has = f"has {count} components" if count > 1 else "has no components"
            raise InputError(f"there is no {lacking[0]}, since {field} {has} here. Use what it has.")
    return {name: known[name] for name in sorted(used) if name in known}
