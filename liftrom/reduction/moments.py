"""Galerkin projection: each term's form, evaluated on the bases of its fields."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import blas

from liftrom.arrays import Array, Indices, Sliceable, spans
from liftrom.bases.blocking import Blocking
from liftrom.equations.former import System, Term
from liftrom.kernels.cache import kernel
from liftrom.kernels.lanes import LANES, aligned_zeros, at, first, load, padded, store
from liftrom.spaces.space import Space

_NODES, _PAIRS = 80, 192
"""The tile of one matrix product. It is so small that OpenBLAS multiplies it without first copying it."""


def moment_name(form: Any, bases: list[str]) -> str:
    """Forms are symmetric, so each is kept once, with its axes in the order of the bases' names."""
    return "-".join([form, *sorted(bases)])


def moment_names(system: System) -> list[str]:
    """Those to compute. The mass form is the identity, since Phi is M-orthonormal."""
    terms: list[tuple[Term, tuple[str, ...]]] = [
        (term, (target,)) for target, rate in system.rates.items() for term in rate
    ]
    terms += [(term, ()) for term in (*system.energy, *(system.lifted_energy or ()))]
    return sorted(
        {
            moment_name(term.form, [system.fields[name].basis for name in (*target, *term.fields)])
            for term, target in terms
            if term.form != "mass"
        }
    )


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


def _stiffness_times(space: Space, basis: Sliceable, blocks: tuple[slice, ...], rows: slice) -> Array:
    """These rows of K × basis, from just the blocks that they reach."""
    stiffness = space.stiffness_rows(rows).tocsc()
    product = np.zeros((stiffness.shape[0], basis.shape[1]))
    for block in blocks:
        reached = block.start + np.flatnonzero(np.diff(stiffness.indptr[block.start : block.stop + 1]))
        if len(reached):
            near = slice(int(reached[0]), int(reached[-1]) + 1)
            product += stiffness[:, near] @ basis[near]
    return product


def _block_moments(
    names: list[str], bases: Mapping[str, Sliceable], space: Space, blocks: tuple[slice, ...], rows: slice
) -> dict[str, Array]:
    local = {name: basis[rows] for name, basis in bases.items()}
    weights = space.weights(rows)
    moments = {}
    for name in names:
        match name.split("-"):
            case ["stiffness", a, b]:
                moments[name] = local[a].T @ _stiffness_times(space, bases[b], blocks, rows)
            case [_, a, b, c] if a == b:
                tensor = triple_products(weights[:, None] * local[c], local[a], local[a])
                moments[name] = np.moveaxis(tensor, 0, 2)
            case [_, a, b, c]:
                moments[name] = triple_products(weights[:, None] * local[a], local[b], local[c])
            case [_, a, b]:
                moments[name] = local[a].T @ (weights[:, None] * local[b])
            case [_, a]:
                moments[name] = weights @ local[a]
            case _:
                moments[name] = np.asarray(weights.sum())
    return moments


def project_system(
    system: System, bases: Mapping[str, Sliceable], space: Space, blocking: Blocking
) -> dict[str, Array]:
    """The moments, by name. Those of a smaller rank are their leading slices."""
    names, moments = moment_names(system), dict[str, Array]()
    for part in blocking.map(partial(_block_moments, names, bases, space, blocking.blocks), blocking.blocks):
        moments = {name: moments.get(name, 0) + part[name] for name in names}
    for name, moment in moments.items():
        if moment.ndim == 2 and len(set(name.split("-")[1:])) == 1:
            # Exactly symmetric, or the energy would drift; and an identity need not be multiplied by.
            identity = np.eye(len(moment))
            moments[name] = identity if abs(moment - identity).max() < 1e-13 else (moment + moment.T) / 2
    return moments
