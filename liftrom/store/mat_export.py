"""A reduced model's operators as a MATLAB file."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.io import savemat
from sympy import Expr

from liftrom.arrays import Array
from liftrom.bases.deim import quadrature_weights
from liftrom.equations.system import Local, Term
from liftrom.errors import InputError
from liftrom.prediction.trained import Trained
from liftrom.reduction.expansion import blocks_of, project_shape
from liftrom.reduction.projected_forms import expansions
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import ReducedSites
from liftrom.spaces.sites import NODES
from liftrom.spaces.space import ALL
from liftrom.symbolic.expressions import format_expression


def _text(expression: Expr) -> str:
    return (
        format_expression(expression)
        .replace("**", "^")
        .replace("^", ".^")
        .replace("*", ".*")
        .replace("/", "./")
    )


def _struct(target: str, fields: tuple[str, ...], coefficient: Expr, operator: Array) -> dict[str, Any]:
    names = np.array(fields, dtype=object)
    return {"target": target, "fields": names, "coefficient": _text(coefficient), "operator": operator}


def _structs(model: ReducedModel, terms: Iterable[Term], *target: str) -> Iterator[dict[str, Any]]:
    """A field's mean is taken into the operator, so that `fields` lists only reduced ones."""
    system = model.system
    for term in terms:
        if varying := sorted(term.form.varies_with(model.space)):
            raise InputError(
                f"In {format_expression(term.form.profile)}, {varying[0]} does not separate from the axes, "
                "so it has no fixed operator for MATLAB. Export the model as .npz."
            )
        for fields, bases in expansions(system, term):
            bases = (*(system.fields[name].basis for name in target), *bases)
            means = tuple(axis for axis, basis in enumerate(bases) if basis not in system.bases)
            yield _struct(
                "".join(target), fields, term.coefficient, model.moment(term.form, bases).squeeze(means)
            )


def _corrections(model: ReducedModel) -> Iterator[dict[str, Any]]:
    """The expansion on all sites less that on the chosen ones, which here carry the whole potential."""
    for term in model.expansions:
        part, sites = model.system.forces[term.part], model.chosen_sites[term.part]
        for name, sources, block in blocks_of(
            part, term.projected - project_shape(part, sites, term.at_sites)
        ):
            target, factor = model.system.conjugate(name)
            yield _struct(target, sources, factor * term.coefficient, block)
            yield _struct("", (name, *sources), term.coefficient / (1 + len(sources)), block)


def _sites(model: ReducedModel, part: Local, sites: ReducedSites) -> dict[str, Any]:
    readings = [
        {"symbol": name, "field": reading.field, "rows": sites.rows[name], "offsets": sites.offsets[name]}
        | {"target": target, "rate": _text(factor * derivative)}
        for (name, reading), derivative in zip(part.readings.items(), part.derivatives, strict=True)
        for target, factor in [model.system.conjugate(reading.field)]
    ]
    return {
        "potential": _text(part.energy),
        "weights": sites.weights,
        "places": sites.places,
        "readings": readings,
    }


def matlab_bytes(rom: Trained) -> bytes:
    model = rom.model.in_memory()
    system, contents = model.system, dict[str, Any]()
    contents |= {
        "method": rom.method,
        "step": rom.timeline.step,
        "scheme": rom.timeline.scheme,
        "weights": model.space.weights(ALL),
        "mass": model.space.mass_rows(ALL),
        "bases": model.bases,
        "fields": {
            name: {"basis": f.basis, "value": _text(f.value)} | ({"mean": f.mean} if f.mean else {})
            for name, f in system.fields.items()
        },
        "rates": [
            struct for target, rate in system.rates.items() for struct in _structs(model, rate, target)
        ],
        "energy": list(_structs(model, (*system.energy, *(system.lifted_energy or ())))),
    }
    for struct in _corrections(model):
        contents["rates" if struct["target"] else "energy"].append(struct)
    if system.forces:
        contents["sites"] = [_sites(model, part, sites) for part, sites in model.force_sites()]
        nodal = [
            struct
            for part, struct in zip(system.forces, contents["sites"], strict=False)
            if part.sites == NODES
        ]
        contents["nodal_rates"] = {
            own["target"]: own["rate"] for struct in nodal for own in struct["readings"]
        }
    if "nodes" in (samples := model.samples):
        count = model.deim_points or model.size(system.sampled[0])
        contents["samples"] = {
            "nodes": samples["nodes"][:count] + 1,
            "modes": samples["modes"][:count, :count],
            "weights": quadrature_weights(samples, count),
        }
    savemat(content := io.BytesIO(), contents, oned_as="column", long_field_names=True)
    return content.getvalue()
