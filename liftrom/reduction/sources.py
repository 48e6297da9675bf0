"""Loads that do not separate into a shape and a function of time, such as a moving pulse.

The reduced load is interpolated from the load's values at a few places, which pivoted QR chooses from
samples over the study's times and parameters. So no step of a reduced model touches all nodes.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import linalg

from liftrom.arrays import Array, Indices, Sliceable, spans
from liftrom.bases.blocking import Blocking
from liftrom.spaces.forms import Form
from liftrom.spaces.space import Space

Box = Mapping[str, tuple[float, float]]
"""The least and the largest value of t and of each parameter."""
_SAMPLES, _MOST_PLACES, _POOL, _CUT = 1024, 384, 4096, 1e-9


def places_name(form: Form) -> str:
    return f"{form.name}_places"


def _values(form: Form, space: Space, box: Box, places: Array) -> Array:
    """(samples, places), at a Latin hypercube in the box."""
    random, steps = np.random.default_rng(0), np.linspace(0, 1, _SAMPLES)
    samples = {
        n: (low + (high - low) * random.permutation(steps))[:, None] for n, (low, high) in sorted(box.items())
    }
    return np.nan_to_num(
        form.values(space, dict(zip(space.axis_names, places, strict=True)), samples), posinf=0, neginf=0
    )


def _telling(values: Array) -> Indices:
    """The columns of which all others are combinations."""
    sketch = np.random.default_rng(0).standard_normal((_MOST_PLACES + 16, len(values))) @ values
    triangle, order = linalg.qr(sketch, mode="r", pivoting=True)
    sizes = abs(triangle.diagonal()[:_MOST_PLACES])
    return order[: max(1, int((sizes > _CUT * sizes[0]).sum()))]


def _pooled(form: Form, space: Space, box: Box, pool: Array, more: Array, most: int = _POOL) -> Array:
    pool = np.hstack([pool, more])
    return pool if pool.shape[1] <= most else pool[:, _telling(_values(form, space, box, pool))]


def _block(form: Form, space: Space, box: Box, basis: Sliceable, rows: slice) -> tuple[Array, Array]:
    at, weights, positions = form.support(space, rows)
    places, modes = np.array(list(positions.values())), weights[:, None] * basis[rows][at]
    pool, loads = places[:, :0], np.zeros((_SAMPLES, basis.shape[1]))
    for some in spans(len(at), _POOL):
        loads += _values(form, space, box, places[:, some]) @ modes[some]
        pool = _pooled(form, space, box, pool, places[:, some], _MOST_PLACES)
    return pool, loads


def interpolate_load(
    form: Form, space: Space, box: Box, basis: Sliceable, blocking: Blocking
) -> tuple[Array, Array]:
    """The places, (axes, k), and the operator, (modes, k), from the values there to the reduced load."""
    pool: Array = np.empty((len(space.axis_names), 0))
    loads: Array = np.zeros((_SAMPLES, basis.shape[1]))
    for places, part in blocking.map(partial(_block, form, space, box, basis), blocking.blocks):
        pool, loads = _pooled(form, space, box, pool, places), loads + part
    pool = _pooled(form, space, box, pool, pool[:, :0], 0)
    return pool, linalg.lstsq(_values(form, space, box, pool), loads, cond=_CUT / 100)[0].T
