"""The methods against each other and against the leapfrog, on klein-gordon-2d."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import liftrom
from benchmarks.stepping import Clock, full_run, in_turns, reduced_run
from benchmarks.timing import Row, against, relative, timed
from liftrom.flows import run_study

_SETTINGS = [
    "reduce.ranks=[30]",
    "reduce.deim_factors=[2]",
    "reduce.cubature_factors=[2]",
    "time.step_error=false",
]
_MOST_ERROR = 5e-3
_LEAPFROG = [
    "time.scheme=leapfrog",
    "reduce.methods=cubature",
    "reduce.cubature_factors=[1, 2]",
    "reduce.estimate=false",
]
_FINE = [
    "grid.points=1000",
    "time.step=0.0125",  # The stable step is 0.0141, and this one divides the spacing of the snapshots.
    "time.save_every=8",
    "parameters={train={mu=[0.1, 0.55, 1]}, test={mu=[0.8]}}",
]


def _store(folder: Path, name: str, *settings: str) -> liftrom.Store:
    shutil.rmtree(folder / name, ignore_errors=True)
    return liftrom.open(
        run_study("klein-gordon-2d", folder / name, overrides=[*_SETTINGS, *settings], workers=0)
    )


def _result(store: liftrom.Store, method: str, regime: str = "train") -> Any:
    return store.results(method=method, regime=regime, field="q", mean=True).iloc[0]


def _against_spdeim(store: liftrom.Store) -> Iterator[Row]:
    rival = _result(store, "spdeim")
    for method, must in (("cubature", 4), ("lifted", None)):
        ours, peer = in_turns(*(reduced_run(store.rom(name)._trained) for name in (method, "spdeim")))
        error = _result(store, method).motion_error
        detail = f"{ours:.3g} s against {peer:.3g} s; errors {error:.2e} and {rival.motion_error:.2e}"
        yield Row(
            f"{method}: spdeim with m = 60, by efficacy",
            rival.motion_error * peer / (error * ours),
            detail,
            must,
        )
    for method, most in (("cubature", 1.3), ("lifted", None)):
        seconds = _result(store, method).offline_seconds
        detail = f"{seconds:.3g} s against {rival.offline_seconds:.3g} s"
        yield Row(
            f"{method}'s offline time over spdeim's", seconds / rival.offline_seconds, detail, most=most
        )


def _against_spdeim_in_leapfrog(folder: Path) -> Row:
    store = _store(folder, "race.zarr", "time.scheme=leapfrog", "reduce.methods=[cubature, spdeim]")
    ours, peer = in_turns(*(reduced_run(store.rom(name)._trained) for name in ("cubature", "spdeim")))
    error, theirs = (_result(store, name).motion_error for name in ("cubature", "spdeim"))
    detail = f"{ours:.3g} s against {peer:.3g} s; errors {error:.2e} and {theirs:.2e}"
    return Row(
        "cubature: spdeim with m = 60, by efficacy, in leapfrog", theirs * peer / (error * ours), detail
    )


def _against_full(
    store: liftrom.Store, model: dict[str, Any], nodes: str, must: float | None = None, repeats: int = 49
) -> Row:
    rom, rows = store.rom(**model)._trained, store.results(field="q", mean=True)
    rows = rows[(rows[list(model)] == list(model.values())).all(axis=1)].set_index("regime")
    errors = rows.motion_error
    ours, peer = in_turns(reduced_run(rom), full_run(rom), repeats=repeats)
    sites = f", m = {model['deim_points']}" if "deim_points" in model else ""
    return against(
        f"{rom.method}, r = {rom.model.rank}{sites}, {nodes} nodes: our {rom.timeline.scheme}",
        ours,
        peer,
        f"motion_error {errors['train']:.2e} in training, {errors['test']:.2e} in the test",
        must=must,
        agree=not must or errors["train"] < _MOST_ERROR,
    )


def _smallest(store: liftrom.Store) -> dict[str, Any]:
    """The model with the fewest modes × sites that is accurate enough or, failing that, the best."""
    rows = store.results(regime="train", field="q", mean=True).sort_values("motion_error").to_dict("records")
    enough = [row for row in rows if row["motion_error"] < _MOST_ERROR]
    row = min(enough, key=lambda row: row["rank"] * row["deim_points"], default=rows[0])
    return {key: row[key] for key in ("method", "rank", "deim_points")}


def _batches(store: liftrom.Store) -> Iterator[Row]:
    rom, points = store.rom("cubature"), [{"mu": mu} for mu in np.linspace(0.1, 1, 10_000).tolist()]

    def batch(estimate: bool) -> Clock:
        def seconds() -> float:
            began = time.perf_counter()
            rom.predict_many(points, probes=[(0, 0)], estimate=estimate)
            return (time.perf_counter() - began) / len(points)

        return seconds

    alone = reduced_run(rom._trained)
    one, plain, estimated = in_turns(lambda: in_turns(alone)[0], batch(False), batch(True), repeats=15)
    yield Row(
        "10,000 predictions, each: one cubature run's stepping",
        plain / one,
        f"{plain:.3g} s against {one:.3g} s",
        most=1.5,
    )
    yield Row(
        "the same with estimates: without",
        estimated / plain,
        f"{estimated:.3g} s against {plain:.3g} s",
        most=5,
    )
    (batched, many), (single, few) = timed(
        lambda: rom.predict_many(points, probes=[(0, 0)]).q.values[::100, :, 0],
        lambda: np.array([rom.predict(point).q.sel(x=0, y=0).values for point in points[::100]]),
        repeats=1,
    )
    detail = f"{10_000 / batched:.0f} against {100 / single:.0f} predictions a second"
    yield Row(
        "the same with estimates: a loop of single ones",
        100 * single / batched,
        detail,
        1,
        relative(many, few) < 1e-10,
    )


def rows(folder: Path) -> Iterator[Row]:
    store = _store(folder, "methods.zarr", "reduce.integrators=conserving")
    yield from _against_spdeim(store)
    for method in ("cubature", "spdeim", "lifted", "psd"):
        yield _against_full(store, {"method": method}, "100²", repeats=5)
    yield from _batches(store)
    yield _against_spdeim_in_leapfrog(folder)
    store = _store(folder, "leapfrog.zarr", *_LEAPFROG, "reduce.ranks=[28, 30, 32, 36]")
    yield _against_full(store, {"method": "cubature", "rank": 30, "deim_points": 60}, "100²")
    yield _against_full(store, _smallest(store), "100²", must=10)
    store = _store(folder, "fine.zarr", *_LEAPFROG, *_FINE, "reduce.ranks=[32, 34, 36]")
    yield _against_full(store, _smallest(store), "1000²", must=1000, repeats=25)
    shutil.rmtree(folder / "fine.zarr")
