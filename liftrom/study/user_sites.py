"""[matrices.sites]: the quadrature of a user's own element library, as the sites of a potential."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from sympy import Add, Expr

from liftrom.readers.fields import read_field, read_mesh
from liftrom.readers.operators import read_operator
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import POINTS, VALUE, Sites
from liftrom.study.models import WaveModel
from liftrom.study.schema import Study
from liftrom.study.settings import expressions, field_names
from liftrom.study.sites_table import SitesTable, site_symbols
from liftrom.symbolic.expressions import names_in
from liftrom.symbolic.separation import summands


def _table(study: Study) -> SitesTable:
    assert study.matrices and study.matrices.sites
    return study.matrices.sites


def site_readings(study: Study) -> dict[str, str]:
    """Each symbol by which the potential reads an operator, with its field."""
    if not (study.matrices and study.matrices.sites):
        return {}
    assert isinstance(study.model, WaveModel)
    symbols = site_symbols(_table(study).operators, field_names(study))
    return {name: field for name, field in symbols.items() if name in names_in(study.model.potential)}


def on_nodes_only(study: Study, potential: Expr) -> Expr:
    """The terms of the potential that read no operator, and so are summed over the nodes."""
    if not (readings := site_readings(study)):
        return potential
    terms = summands(potential, [*field_names(study), *readings])
    return Add(*(c * function for c, function in terms if not names_in(function) & readings.keys()))


def weighs_nodes(study: Study) -> bool:
    """Whether anything is summed over the nodes, so that their weights matter."""
    if not site_readings(study):
        return True
    return any(
        on_nodes_only(study, each.value) != 0
        if each.key == "potential"
        else each.key.endswith(".integral") or (each.key in ("source", "damping") and each.value != 0)
        for each in expressions(study)
    )


def count_unknowns(study: Study) -> int:
    """The number of unknowns in a study that has no matrix but its operators."""
    return read_operator(next(iter(_table(study).operators.values()))).shape[1]


def _read(study: Study, size: int) -> Sites:
    table, operators = _table(study), dict[str, sparse.csr_array]()
    for name, source in table.operators.items():
        rows, columns = (matrix := read_operator(source)).shape
        count = next(iter(operators.values()), matrix).shape[0]
        if (rows, columns) != (count, size):
            wanted = f"{count} sites by {size} unknowns" if operators else f"sites by {size} unknowns"
            way_out = "Transpose it." if rows == size != columns else "Check the file."
            raise study.error(
                "matrices.sites", name, f"{source} is {rows} × {columns}, not {wanted}. {way_out}"
            )
        # The symbol q_x reads the operator x.
        operators[name.removeprefix("q_") if field_names(study) == ("q",) else name] = matrix
    weights = read_field(table.weights, [(count,)])
    if (weights < 0).any() or not weights.any():
        cause = f"entry {weights.argmin() + 1} of {table.weights} is {weights.min():g}."
        way_out = "The sites need weights that are positive, as those of Gauss's rules are."
        raise study.error("matrices.sites", "weights", f"{cause} {way_out}")
    positions = read_mesh(table.coordinates, count)[0] if table.coordinates else np.empty((count, 0))
    if len(positions) != count:
        cause = f"{table.coordinates} has {len(positions)} positions, for {count} sites."
        raise study.error("matrices.sites", "coordinates", f"{cause} Give one for each.")
    return Sites(np.arange(count), weights, dict(zip("xyz", positions.T, strict=False)), operators)


def _check_potential(study: Study, sites: Sites) -> None:
    """A term that reads an operator is summed on the sites, so all else in it must be known there."""
    assert isinstance(study.model, WaveModel)
    fields, readings = field_names(study), site_readings(study)
    if not readings:
        way_out = f"Use {next(iter(site_symbols(_table(study).operators, fields)))}, or remove this table."
        raise study.error("matrices.sites", "", f"the potential uses none of its operators. {way_out}")
    lacks = dict.fromkeys(study.media, "Put it into the weights.")
    lacks |= {axis: "Give their positions as `coordinates`." for axis in "xyz" if axis not in sites.places}
    if VALUE not in sites.operators:
        lacks |= dict.fromkeys(fields, f"Give the operator that reads it there, under the name `{VALUE}`.")
    for coefficient, function in summands(study.model.potential, [*fields, *readings]):
        if names_in(function) & readings.keys() and (
            lacking := names_in(coefficient, function) & lacks.keys()
        ):
            cause = f"a term of the potential needs {min(lacking)} at the sites."
            raise study.error("matrices.sites", "", f"{cause} {lacks[min(lacking)]}")


def with_user_sites(study: Study, mesh: Mesh) -> Mesh:
    """The mesh with the study's sites, whose operators then read no fixed unknown."""
    sites = _read(study, mesh.size)
    _check_potential(study, sites)
    keep = sparse.diags_array(1.0 * ~np.isin(np.arange(mesh.size), mesh.fixed))
    operators = {name: (matrix @ keep).sorted_indices() for name, matrix in sites.operators.items()}
    return replace(mesh, site_sets={POINTS: replace(sites, operators=operators)})
