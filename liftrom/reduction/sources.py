"""Loads that do not separate into a shape and a function of time, such as a moving pulse.

The reduced load is interpolated from the load's values at a few places, which pivoted QR chooses from
samples over the study's times and parameters. So no step of a reduced model touches all nodes. Fresh
samples check the result, and a load that fails the check is given more places.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from liftrom.arrays import Array, Sliceable, spans
from liftrom.bases.blocking import Blocking
from liftrom.bases.families import Box
from liftrom.errors import warn
from liftrom.spaces.forms import Form
from liftrom.spaces.space import Space
from liftrom.symbolic.expressions import format_expression

_PLACES = (384, 768, 1536)
"""The most places in each attempt."""
_CHECKS, _POOL, _CUT = 256, 4096, 1e-9
_CLOSE = 1e-5
"""A relative error of the reduced load that ends the attempts."""
LOAD_DOUBT = 1e-3
"""A relative error of the reduced load above which the user is warned."""


def places_name(form: Form) -> str:
    return f"{form.name}_places"


def miss_name(form: Form) -> str:
    """The name, among a model's moments, of this load's relative error on fresh samples."""
    return f"{form.name}_miss"


@dataclass(frozen=True)
class _Attempt:
    """A choice of at most `most` places. Of its samples, the last _CHECKS choose nothing."""

    form: Form
    space: Space
    box: Box
    most: int

    def values(self, places: Array) -> Array:
        """The load, (samples, places), at a Latin hypercube in the box and then at random points."""
        random, steps = np.random.default_rng(0), np.linspace(0, 1, self.most * 8 // 3)
        samples = {
            name: low + (high - low) * np.append(random.permutation(steps), random.random(_CHECKS))[:, None]
            for name, (low, high) in sorted(self.box.items())
        }
        values = self.form.values(
            self.space, dict(zip(self.form.places(self.space), places, strict=True)), samples
        )
        return np.nan_to_num(values, posinf=0, neginf=0)

    def telling(self, places: Array, room: int) -> Array:
        """The places, cut to those that decide the rest if they are more than `room`."""
        if places.shape[1] <= room:
            return places
        values = self.values(places)[:-_CHECKS]
        sketch = np.random.default_rng(0).standard_normal((self.most + 16, len(values))) @ values
        triangle, order = linalg.qr(sketch, mode="r", pivoting=True)
        sizes = abs(triangle.diagonal()[: self.most])
        return places[:, order[: max(1, int((sizes > _CUT * sizes[0]).sum()))]]

    def block(self, basis: Sliceable, rows: slice) -> tuple[Array, Array]:
        """The places that these nodes offer, and their share of the reduced load, (samples, modes)."""
        places, modes = _support(self.form, self.space, basis, rows)
        pool, loads = places[:, :0], np.zeros(1)
        for some in spans(len(modes), _POOL):
            loads = loads + self.values(places[:, some]) @ modes[some]
            pool = self.telling(np.hstack([pool, places[:, some]]), self.most)
        return pool, loads

    def fit(self, basis: Sliceable, blocking: Blocking) -> tuple[Array, Array, float]:
        """The places, the operator, and its relative error on the samples that chose nothing."""
        pool: Array = np.empty((len(self.form.places(self.space)), 0))
        loads: Array = np.zeros(1)
        for places, part in blocking.map(partial(self.block, basis), blocking.blocks):
            pool, loads = self.telling(np.hstack([pool, places]), _POOL), loads + part
        values = self.values(pool := self.telling(pool, 0))
        operator = linalg.lstsq(values[:-_CHECKS], loads[:-_CHECKS], cond=_CUT / 100)[0]
        error = np.mean((values[-_CHECKS:] @ operator - loads[-_CHECKS:]) ** 2)
        return pool, operator.T, float(np.sqrt(error / (np.mean(loads**2) or 1)))


def _support(form: Form, space: Space, basis: Sliceable, rows: slice) -> tuple[Array, Array]:
    """Where the load acts among these nodes, (axes, places), and the weighted modes there."""
    spread, places = form.spread(space, rows)
    return np.array([places[name] for name in form.places(space)]), spread.T @ basis[rows]


def interpolate_load(
    form: Form, space: Space, box: Box, basis: Sliceable, blocking: Blocking
) -> tuple[Array, Array, float]:
    """The places, (axes, k); the operator, (modes, k), from the values there to the load; and its error."""
    nodes = sum(form.spread(space, rows)[0].shape[1] for rows in blocking.blocks)
    for most in _PLACES:
        places, operator, miss = _Attempt(form, space, box, most).fit(basis, blocking)
        if miss <= _CLOSE:
            break
        if nodes <= _PLACES[-1]:
            every, modes = zip(*(_support(form, space, basis, rows) for rows in blocking.blocks), strict=True)
            return np.hstack(every), np.vstack(modes).T, 0.0
    if miss > LOAD_DOUBT:
        warn(
            f"The load {format_expression(form.profile)} takes too many shapes: {places.shape[1]} places "
            f"give it only to within {miss:.1g}. Make it wider or smoother, or narrow the times and ranges."
        )
    return places, operator, miss
