"""The potential's expansion to second order about the offsets, which is projected exactly.

With d a site's readings less their offsets, its density is g = b·d + d·H d/2 + a remainder. Summed over all
sites, b and H give a load and a stiffness, so a few sites need to carry only the remainder. That holds for
any b and H, and so these may be inexact: H keeps only its positive part, so that the lifted energy still
bounds the solution, and what does not separate from the parameters and t is taken at one reference point.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from liftrom.arrays import Array, Point
from liftrom.equations.system import TIME, Local
from liftrom.reduction.reduced_sites import ReducedSites
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, names_in, parse_expression, symbol
from liftrom.symbolic.separation import separated

MOST_READINGS = 4
"""A part that reads more at a site is not expanded, since the cost at each site grows as their square."""


@dataclass(frozen=True)
class Expansion:
    """One term of a part's expansion: a coefficient in the parameters, times fixed shapes."""

    part: int
    """The number of the part, among the system's forces."""
    coefficient: Expr
    projected: Array
    """The load and then the stiffness, (size, 1 + size), over the modes of the part's `fields_read`."""
    at_sites: Array
    """b and then H at the chosen sites: (readings, 1 + readings, sites)."""


def fields_read(part: Local) -> list[str]:
    return list(dict.fromkeys(reading.field for reading in part.readings.values()))


@lru_cache(maxsize=32)
def _derivatives(
    energy: Expr, readings: tuple[str, ...], parameters: frozenset[str]
) -> dict[Expr, list[Expr]]:
    """For each coefficient in the parameters, the entries of b and H that it multiplies, row by row."""
    shapes, found = dict[Expr, Expr](), {}
    for factor, shape in separated(energy, parameters).items():
        coefficient, shape = (factor, shape) if names_in(factor) <= parameters else (S.One, factor * shape)
        shapes[coefficient] = shapes.get(coefficient, 0) + shape
    for coefficient, shape in shapes.items():
        slopes = [shape.diff(symbol(name)) for name in readings]
        entries = [e for slope in slopes for e in (slope, *(slope.diff(symbol(name)) for name in readings))]
        if any(entries):
            found[coefficient] = [e.replace(sympy.DiracDelta, lambda *_: S.Zero) for e in entries]
    return found


def shapes_at(part: Local, sites: ReducedSites, reference: Point) -> dict[Expr, Array]:
    """For each coefficient in the parameters, b and H at these sites, as `Expansion.at_sites` has them."""
    count, values = len(part.readings), {**reference, **sites.places, **sites.offsets}
    derivatives = _derivatives(part.energy, tuple(part.readings), frozenset(reference) - {TIME})
    shapes = {
        coefficient: np.nan_to_num([evaluate(e, values) for e in entries], posinf=0, neginf=0).reshape(
            count, count + 1, len(sites.weights)
        )
        for coefficient, entries in derivatives.items()
    }
    if shapes:
        curvatures, directions = np.linalg.eigh(at_point(shapes, reference)[:, 1:].T)
        rising = (directions * (curvatures[:, None] >= 0)) @ directions.swapaxes(1, 2)
        for shape in shapes.values():
            kept = rising @ shape[:, 1:].T @ rising
            shape[:, 1:] = (kept + kept.swapaxes(1, 2)).T / 2
    return shapes


def at_point(shapes: Mapping[Expr, Array], point: Point) -> Array:
    """The sum of the shapes, each times its coefficient at this point."""
    return np.sum([evaluate(coefficient, point) * shape for coefficient, shape in shapes.items()], axis=0)


def expanded_values(shape: Array, sites: ReducedSites, readings: Array) -> Array:
    """The expansion's derivative by each reading, and then its value: (readings + 1, states, sites).

    `readings` is (readings or more, states, sites), and `shape` is b and H for all states or for each.
    """
    moved = [values - offsets for values, offsets in zip(readings, sites.offsets.values(), strict=False)]
    forces = [row[0] + sum(h * d for h, d in zip(row[1:], moved, strict=True)) for row in shape]
    energy = sum((row[0] + force) * d for row, force, d in zip(shape, forces, moved, strict=True)) / 2
    return np.array([*forces, energy])


def project_shape(part: Local, sites: ReducedSites, shape: Array) -> Array:
    """These sites' share of `Expansion.projected`."""
    fields, rows = fields_read(part), list(sites.rows.values())
    own, rank = [fields.index(reading.field) for reading in part.readings.values()], rows[0].shape[1]
    load, stiffness = np.zeros((len(fields), rank)), np.zeros((len(fields), rank, len(fields), rank))
    for left, a, (slope, *curvatures) in zip(rows, own, shape * sites.weights, strict=True):
        load[a] += slope @ left
        for right, b, curvature in zip(rows, own, curvatures, strict=True):
            stiffness[a, :, b] += left.T @ (curvature[:, None] * right)
    square = stiffness.reshape(load.size, load.size)
    return np.column_stack([load.ravel(), (square + square.T) / 2])


def blocks_of(part: Local, projected: Array) -> Iterator[tuple[str, tuple[str, ...], Array]]:
    """The blocks of the gradient that are not zero: by which field, on which field (if any), and values."""
    fields = fields_read(part)
    for name, rows in zip(fields, np.split(projected, len(fields)), strict=True):
        blocks = [rows[:, 0], *np.split(rows[:, 1:], len(fields), axis=1)]
        for sources, block in zip([(), *((other,) for other in fields)], blocks, strict=True):
            if block.any():
                yield name, sources, block


def truncated(term: Expansion, rank: int, lower: int) -> Expansion:
    """The same term of a model of this rank, in only its `lower` leading modes."""
    kept = np.arange(len(term.projected)) % rank < lower
    return replace(term, projected=term.projected[kept][:, np.append(True, kept)])


def as_samples(expansions: Sequence[Expansion]) -> dict[str, Array]:
    """The expansions as plain arrays. Each one's part and coefficient are JSON, in an array of bytes."""
    samples = dict[str, Any]()
    for number, term in enumerate(expansions):
        text = json.dumps(
            [term.part, format_expression(term.coefficient), sorted(names_in(term.coefficient))]
        )
        samples |= {
            f"expansion{number}_term": np.frombuffer(text.encode(), np.uint8),
            f"expansion{number}_projected": term.projected,
            f"expansion{number}_at_sites": term.at_sites,
        }
    return samples


def from_samples(samples: Mapping[str, Array]) -> tuple[Expansion, ...]:
    """The expansions among a model's samples. Models of formats 1 and 2 have none."""
    found = list[Expansion]()
    while (name := f"expansion{len(found)}") + "_term" in samples:
        part, text, symbols = json.loads(samples[f"{name}_term"].tobytes())
        coefficient = parse_expression(text, symbols, derived=True)
        found.append(Expansion(part, coefficient, samples[f"{name}_projected"], samples[f"{name}_at_sites"]))
    return tuple(found)
