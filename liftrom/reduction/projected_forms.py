"""Galerkin projection: each term's form, evaluated on the bases of its fields."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import blas

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.bases.blocking import Blocking, sparse_times
from liftrom.bases.families import ROUND_OFF, Box
from liftrom.equations.system import TIME, System, Term
from liftrom.kernels.cache import kernel
from liftrom.kernels.lanes import LANES, aligned_zeros, at, first, load, padded, store
from liftrom.reduction.reduced import ReducedModel, kept_order, moment_name
from liftrom.reduction.shapes import interpolate_form
from liftrom.reduction.sources import interpolate_load, miss_name, places_name
from liftrom.spaces.forms import Form

_NODES, _PAIRS = 80, 192
"""The tile of one matrix product. It is so small that OpenBLAS multiplies it without first copying it."""


Moment = tuple[Form, tuple[str, ...]]
"""A form, and its bases in their `kept_order`."""


def expansions(system: System, term: Term) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    """A field is its mean plus its modes. For each choice: the fields in their modes, and all bases."""
    fields = [system.fields[name] for name in term.fields]
    for bases in product(*([field.basis, *filter(None, [field.mean])] for field in fields)):
        yield (
            tuple(n for n, f, basis in zip(term.fields, fields, bases, strict=True) if basis == f.basis),
            bases,
        )


def moments_of(system: System) -> list[Moment]:
    """The moments that a system needs. The mass form is the identity, since its bases are M-orthonormal."""
    terms = [(term, [system.fields[target].basis]) for target, rate in system.rates.items() for term in rate]
    terms += [(term, []) for term in (*system.energy, *(system.lifted_energy or ()))]
    found = {
        (term.form, kept_order(term.form, [*lead, *bases]))
        for term, lead in terms
        for _, bases in expansions(system, term)
        if term.form.kind != "mass"
    }
    return sorted(found, key=lambda moment: moment_name(*moment))


@kernel
def _multiply_pairs(left: Array, right: Array, j: Indices, k: Indices, out: Array) -> None:
    for pair in range(len(j)):
        a, b = at(first(left), j[pair] * _NODES), at(first(right), k[pair] * _NODES)
        for node in range(0, _NODES, LANES):
            store(first(out), pair * _NODES + node, load(a, node) * load(b, node))


def triple_products(a: Array, b: Array, c: Array) -> Array:
    """T_ijk = the sum over nodes of a_i b_j c_k, for (nodes, modes) arrays. Half the work if b is c."""
    j, k = np.triu_indices(b.shape[1]) if b is c else np.indices((b.shape[1], c.shape[1])).reshape(2, -1)
    j, k = np.ascontiguousarray(j), np.ascontiguousarray(k)
    sums, tile = aligned_zeros(len(j), padded(a.shape[1])), aligned_zeros(_PAIRS, _NODES)
    parts = [(j[some], k[some], tile[: len(j[some])].T, sums[some].T) for some in spans(len(j), _PAIRS)]
    modes, left = aligned_zeros(_NODES, sums.shape[1]), aligned_zeros(b.shape[1], _NODES)
    right = left if b is c else aligned_zeros(c.shape[1], _NODES)
    for nodes in spans(len(a), _NODES):
        count = nodes.stop - nodes.start
        modes[:count, : a.shape[1]], modes[count:] = a[nodes], 0
        left[:, :count] = b[nodes].T
        if b is not c:
            right[:, :count] = c[nodes].T
        for some_j, some_k, products, out in parts:
            _multiply_pairs(left, right, some_j, some_k, tile)
            blas.dgemm(1.0, modes.T, products, 1.0, out, overwrite_c=True)
    sums = sums[:, : a.shape[1]]
    tensor = np.empty((a.shape[1], b.shape[1], c.shape[1]))
    tensor[:, j, k] = sums.T
    if b is c:
        tensor[:, k, j] = sums.T
    return tensor


def _block_moments(wanted: list[Moment], model: ReducedModel, point: Point, rows: slice) -> list[Array]:
    space, moments = model.space, []
    local = {
        name: model.bases[name][rows][:, : model.sizes[name]] for name in {n for _, b in wanted for n in b}
    }
    for form, bases in wanted:
        if len(bases) == 2 and form.kind != "weights":
            a, b = bases
            image = sparse_times(
                form.matrix_rows(space, rows, point), model.bases[b], model.blocks, model.sizes[b]
            )
            moments.append(local[a].T @ image)
            continue
        weights = form.vector_rows(space, rows, point)
        match bases:
            case [a, b, c] if a == b:
                tensor = triple_products(weights[:, None] * local[c], local[a], local[a])
                moments.append(np.moveaxis(tensor, 0, 2))
            case [a, b, c]:
                moments.append(triple_products(weights[:, None] * local[a], local[b], local[c]))
            case [a, b]:
                moments.append(local[a].T @ (weights[:, None] * local[b]))
            case [a]:
                moments.append(weights @ local[a])
            case _:
                moments.append(np.asarray(weights.sum()))
    return moments


def project_forms(
    wanted: list[Moment], model: ReducedModel, point: Point, blocking: Blocking
) -> dict[str, Array]:
    sums: list[Any] = [0] * len(wanted)
    for parts in blocking.map(partial(_block_moments, wanted, model, point), blocking.blocks):
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
    moments = {}
    for (form, bases), moment in zip(wanted, sums, strict=True):
        if len(bases) == 2 and bases[0] == bases[1] and form.symmetric:
            # Exactly symmetric, or the energy would drift; and an identity need not be multiplied by.
            identity = np.eye(len(moment))
            moment = identity if abs(moment - identity).max() < 1e-13 else (moment + moment.T) / 2
        moments[moment_name(form, bases)] = np.asarray(moment)
    return moments


def project_system(
    model: ReducedModel, box: Box, blocking: Blocking, accuracy: float = ROUND_OFF
) -> dict[str, Array]:
    """The moments that serve all points, by name. Those of a smaller rank are their leading slices.

    A form whose shape holds parameters is interpolated in the box, to this relative accuracy.
    """
    space, wanted = model.space, moments_of(model.system)
    moments = project_forms([m for m in wanted if not m[0].varies_with(space)], model, {}, blocking)
    for form, bases in wanted:
        if TIME in form.varies_with(space):
            places, operator, miss = interpolate_load(form, space, box, model.bases[bases[0]], blocking)
            moments |= {places_name(form): places, moment_name(form, bases): operator}
            moments[miss_name(form)] = np.array([miss])
    for form in dict.fromkeys(form for form, _ in wanted):
        if (names := form.varies_with(space)) and TIME not in names and names <= box.keys():
            own = [moment for moment in wanted if moment[0] == form]
            project = partial(project_forms, own, model, blocking=blocking)
            matrix = form.kind != "weights" and any(len(bases) == 2 for _, bases in own)
            moments |= interpolate_form(form, space, matrix, box, accuracy, project)
    return moments
