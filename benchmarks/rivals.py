"""A reduced model against the cheapest full model that is as accurate, and against interpolating its runs.

All are judged by their outputs, at three new points, against a solution that has converged in space and time.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import dropwhile, product
from pathlib import Path

import numpy as np
from scipy.interpolate import RBFInterpolator

import liftrom
from benchmarks import problems
from benchmarks.calls import (
    batch_call,
    full_call,
    full_outputs,
    per_point,
    random_points,
    single_call,
    trained,
)
from benchmarks.problems import Study, changed
from benchmarks.stepping import in_turns
from benchmarks.timing import Row, against
from liftrom.arrays import Array, Point
from liftrom.diagnosis.search import corners

_STEPS_IN_A_SAVE = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24)
_SLACK, _MOST_TRIED = 3, 60
_KERNELS = (("thin_plate_spline", 1), ("cubic", 1), ("quintic", 2), ("multiquadric", 0), ("gaussian", 0))
"""SciPy's radial basis functions, which EZyRB uses, with the least degree of each one's polynomial."""
Error = Callable[[Callable[[Point], Array]], float]


def _resolved(study: Study, order: int, points: int, steps: int) -> Study:
    """The study on another grid, with so many steps from one saved time to the next."""
    step = study["time"]["step"] * study["time"]["save_every"] / steps
    return changed(study, grid={"order": order, "points": points}, time={"step": step, "save_every": steps})


def _error_against(study: Study, points: list[dict[str, float]]) -> Error:
    """The worst distance from the converged outputs, over their variation in time."""
    nodes, steps = study["grid"]["points"], study["time"]["save_every"]
    truths = list(map(full_outputs(_resolved(study, 8, max(nodes, 200), 8 * steps)), points))
    sizes = [np.linalg.norm(true - true.mean(axis=1, keepdims=True)) for true in truths]

    def error(outputs: Callable[[Point], Array]) -> float:
        distances = (np.linalg.norm(outputs(p) - true) for p, true in zip(points, truths, strict=True))
        return float(np.max([distance / size for distance, size in zip(distances, sizes, strict=True)]))

    return error


def _is_stable(study: Study) -> bool:
    """Whether the full model runs at every corner of the ranges."""
    with suppress(liftrom.LiftromError):
        return bool([*map(full_outputs(study), corners(study["parameters"]["range"], {}))])
    return False


def _as_accurate(study: Study, error: Error, most: float) -> Iterator[tuple[Study, float]]:
    """Yields each order's full model with the fewest nodes × steps and an error of at most `most`."""
    nodes, usual = study["grid"]["points"], study["time"]["save_every"]

    def tried(order: int, side: int, steps: int) -> float:
        try:
            return error(full_outputs(_resolved(study, order, side, steps)))
        except liftrom.LiftromError:  # The step is unstable, or the grid too coarse for the order.
            return np.nan

    # The errors of the grid and of the step may cancel, so each alone may be larger than is allowed.
    counts = [*dropwhile(lambda steps: tried(8, nodes // 2, steps) > _SLACK * most, _STEPS_IN_A_SAVE)]
    for order in (8, 4, 2):
        sides = np.unique(np.geomspace(16, 1.2 * nodes, 22).round().astype(int)).tolist()
        sides = [*dropwhile(lambda side, o=order: not tried(o, side, usual) <= _SLACK * most, sides)]
        candidates = sorted(product(sides, counts or _STEPS_IN_A_SAVE), key=lambda own: own[0] ** 2 * own[1])
        for side, steps in candidates[:_MOST_TRIED]:
            if (found := tried(order, side, steps)) <= most and _is_stable(
                _resolved(study, order, side, steps)
            ):
                yield _resolved(study, order, side, steps), found
                break


def _interpolations(store: liftrom.Store) -> Iterator[Callable[[list[dict[str, float]]], Array]]:
    """Interpolating the outputs of all runs is what POD with interpolated coefficients gives at full rank."""
    ranges, runs = store.rom().training_range, store.outputs()
    runs = runs.isel(point=np.flatnonzero(runs.regime == "train"))
    values = np.moveaxis(runs.receiver.values.reshape(*runs.receiver.shape[:2], -1), 1, 2)

    def places(points: list[dict[str, float]]) -> Array:
        return np.array([[(p[n] - low) / (high - low) for n, (low, high) in ranges.items()] for p in points])

    known = places([{n: float(runs[n][i]) for n in ranges} for i in range(len(values))])
    for kernel, degree in _KERNELS:
        with suppress(ValueError, np.linalg.LinAlgError):  # The runs are too few for this polynomial.
            fitted = RBFInterpolator(known, values, kernel=kernel, degree=degree, epsilon=1.0)
            yield lambda points, fitted=fitted: fitted(places(points))


def rival_rows(name: str, study: Study, store: liftrom.Store) -> Iterator[Row]:
    points = random_points(rom := store.rom())
    error, function = _error_against(study, points(3)), rom.function("receiver")
    own = error(lambda p: np.atleast_2d(function([p[n] for n in function.parameters]).T))
    rivals = [*_as_accurate(study, error, own)] or [(study, error(full_outputs(study)))]
    clocks = [batch_call(rom, points), single_call(rom, points), *(full_call(s, points) for s, _ in rivals)]
    batch, single, *full = in_turns(*clocks, repeats=9)
    rival, found = rivals[int(np.argmin(full))]
    grid = rival["grid"]
    note = (
        f"errors {own:.2g} and {found:.2g}; {grid['points']}² nodes, order {grid.get('order', 2)}, step "
        f"{rival['time']['step']:.3g}; rank {rom.rank}, {store.verdict()['full_runs']} runs"
    )
    yield against(f"{name}, a batch with estimates: the cheapest as accurate", batch, min(full), note)
    yield against(f"{name}, one predict: the same", single, min(full))
    # The rival gets the kernel that proves best, which a user could not know.
    found, best = min(
        ((error(lambda p, f=f: f([p])[0]), f) for f in _interpolations(store)), key=lambda e: e[0]
    )
    seconds = in_turns(per_point(best, points, 200), repeats=9)[0]
    detail = f"errors {found:.2g} and {own:.2g}; it takes {seconds:.2g} s a point"
    yield Row(f"{name}: the error of interpolating the same runs, over ours", found / own, detail)


def rows(folder: Path) -> Iterator[Row]:
    studies = {
        "ring": problems.RING,
        "Klein-Gordon": problems.KLEIN_GORDON,
        "condensate": problems.CONDENSATE,
    }
    for name, study in studies.items():
        yield from rival_rows(name, study, trained(study, folder / "rivals.zarr"))
    shutil.rmtree(folder / "rivals.zarr")
