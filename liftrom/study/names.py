"""The names that users give to fields and outputs, and what they must not clash with."""

import re
from collections.abc import Collection

from liftrom.study.messages import quote
from liftrom.study.values import Refusal, Scope
from liftrom.symbolic.expressions import FUNCTIONS

_DIMENSIONS = ("time", "point")
_STORED = (*_DIMENSIONS, "node", "probe", "mode", "start", "energy", "lifted_energy", "supplied", "mass")
_BASES = ("state", "joint")


def _check(names: Collection[str], taken: dict[str, str], thing: str) -> None:
    """A store may lie on a disk that ignores letter case."""
    seen = dict[str, str]()
    for name in names:
        if not name.isidentifier() or not re.fullmatch(r"[^\W\d_]\w*", name):
            cause = f"{quote(name)} cannot name {thing}."
            raise Refusal(name, f"{cause} Use letters, digits and _, starting with a letter.")
        if name in taken:
            raise Refusal(name, f"this is {taken[name]}, so it cannot name {thing}. Choose another name.")
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise Refusal(name, f"it differs from {twin} only in letter case. Choose another name.")


def check_field_names(names: Collection[str], scope: Scope) -> None:
    axes = ("x", "y", "z", *scope.axes)
    derived = {f"{name}_t": f"the velocity of {name}" for name in names}
    derived |= {f"{name}_{axis}": f"a slope of {name}" for name in names for axis in axes}
    any_case = dict.fromkeys((*_STORED, *_BASES), "a name that the store keeps beside the fields")
    any_case |= dict.fromkeys(FUNCTIONS, "a function") | {key.casefold(): it for key, it in derived.items()}
    taken = {name: any_case[name.casefold()] for name in names if name.casefold() in any_case}
    taken |= {"t": "the time", "pi": "a constant"} | dict.fromkeys(axes, "an axis")
    _check(names, taken | dict.fromkeys(scope.parameters, "a parameter"), "a field")
    for name in scope.parameters:
        if name in derived:
            raise Refusal(name[:-2], f"the parameter {name} is named like {derived[name]}. Rename one.")


def check_component_names(names: Collection[str], scope: Scope) -> None:
    """Check the names of a Schrödinger field's components."""
    check_field_names(names, scope)
    own = {"rho", *(f"rho_{name}" for name in names)}
    own |= {f"{name}_{part}" for name in names for part in ("real", "imag")}
    _check(names, dict.fromkeys(own, "a density or a part of a component"), "a field")
    if names and (taken := sorted(own & set(scope.parameters))):
        raise Refusal(
            "", f"{taken[0]} belongs to this equation, and cannot name a parameter. Rename the parameter."
        )


def check_defined_names(names: Collection[str], scope: Scope) -> None:
    """Check the names in [model.define]. Only those of files must differ in more than letter case."""
    _check(scope.media, {}, "a definition")
    taken = dict.fromkeys(FUNCTIONS, "a function") | {"t": "the time", "pi": "a constant"}
    taken |= dict.fromkeys((*"xyz", *scope.axes), "an axis") | dict.fromkeys(
        scope.derivatives, "a derivative"
    )
    taken |= dict.fromkeys((*scope.fields, *scope.velocities, *scope.densities), "a field")
    for name in names:
        _check([name], taken | dict.fromkeys(scope.parameters, "a parameter"), "a definition")


def check_operator_names(names: Collection[str], symbols: Collection[str], scope: Scope) -> None:
    """Check the operators of [matrices.sites], and the symbols by which a potential reads them."""
    _check(names, {}, "an operator")
    taken = dict.fromkeys(FUNCTIONS, "a function") | {"t": "the time", "pi": "a constant"}
    taken |= dict.fromkeys("xyz", "an axis") | dict.fromkeys(scope.parameters, "a parameter")
    taken |= dict.fromkeys((*scope.fields, *scope.velocities), "a field")
    taken |= dict.fromkeys((*scope.defined, *scope.media), "a definition")
    for name in symbols:
        _check([name], taken, "an operator")


def check_output_names(names: Collection[str], scope: Scope) -> None:
    taken = {name: "a dimension of the outputs" for name in names if name.casefold() in _DIMENSIONS}
    _check(names, taken | dict.fromkeys(scope.parameters, "a parameter"), "an output")
