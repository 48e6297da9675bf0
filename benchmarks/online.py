"""Running reduced models."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import opinf

import liftrom
from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array, spans
from liftrom.flows import run_study
from liftrom.reduction.integrators import Stepper
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog, RomEntry, read_catalog
from liftrom.store.lookup import find_rom
from liftrom.store.restore import finished_array, read_model


def dense_operators(model: ReducedModel) -> tuple[Array, Array]:
    """A and the symmetric B of y' = A y + B(y, y)."""
    r, names = model.rank, list(model.system.rates)
    size = r * len(names)
    operators = {1: np.zeros((size,) * 2), 2: np.zeros((size,) * 3)}
    for target, terms in model.system.rates.items():
        for term in terms:
            block = tuple(
                slice(r * names.index(name), r * names.index(name) + r) for name in (target, *term.fields)
            )
            operators[len(term.fields)][block] += float(term.coefficient) * model.moment(
                term.form, (target, *term.fields)
            )
    return operators[1], (operators[2] + operators[2].swapaxes(1, 2)) / 2


def dense_kahan(a: Array, b: Array, y: Array, timeline: Timeline) -> Array:
    path, dt, flat = [y], timeline.step, b.reshape(-1, len(y))
    fixed = np.eye(len(y)) - dt / 2 * a
    for _ in range(timeline.count - 1):
        frozen = (flat @ y).reshape(a.shape)
        path.append(y := y + np.linalg.solve(fixed - dt * frozen, dt * ((a + frozen) @ y)))
    return np.array(path)


def _sine_gordon_rows(store: Path, rank: int, must: float) -> Iterator[Row]:
    catalog = read_catalog(store)
    model = read_model(catalog, find_rom(catalog, "lifted", rank, None, None))
    run = catalog.runs[0]
    timeline, (a, b) = Timeline(**run.timeline), dense_operators(model)
    start = model.reduce(("q", "p"), [finished_array(catalog, run.item, "start")], [{}])
    y0 = np.concatenate([field[0] for field in start.values()])
    full = finished_array(catalog, run.item, "q")[: run.train_count]
    quadratic = opinf.operators.QuadraticOperator(b.reshape(len(y0), -1))
    peer = opinf.models.ContinuousModel([opinf.operators.LinearOperator(a), quadratic])

    def ours(integrator: str) -> Any:
        stepper = Stepper(model, integrator, [{}], timeline.step)
        return lambda: stepper.run(start, timeline).states["q"][0]

    (fast, found), (slow, theirs) = timed(
        ours("conserving"),
        lambda: peer.predict(y0, timeline.times, method="RK45", rtol=1e-3, atol=1e-6)[:rank].T,
        repeats=9,
    )
    errors = [relative(q[: len(full)] @ model.modes("q", slice(None)).T, full) for q in (found, theirs)]
    note = f"errors {errors[0]:.2e} and {errors[1]:.2e}"
    yield against(
        f"conserving, sine-gordon-2d, r = {rank}: opinf RK45",
        fast,
        slow,
        note,
        must=must,
        agree=errors[0] < 1.1 * errors[1],
    )
    if rank == 20:
        (fast, found), (slow, theirs) = timed(
            ours("kahan"), lambda: dense_kahan(a, b, y0, timeline)[:, :rank]
        )
        gap = relative(found, theirs)
        yield against("kahan, r = 20: dense NumPy", fast, slow, f"{gap:.0e} apart", must=5, agree=gap < 1e-10)


def _efficacy(catalog: Catalog, lifted_error: float, spdeim_error: float) -> Row:
    """Timed here in turns, since the study timed them at different moments, on busy workers."""
    runs = [run for run in catalog.runs if run.train_count]
    points, timeline = [run.point for run in runs], Timeline(**runs[0].timeline)

    def each_alone(rom: RomEntry) -> Callable[[], float]:
        model = read_model(catalog, rom)
        start = model.reduce(("q", "p"), [finished_array(catalog, run.item, "start") for run in runs], points)
        stepper = Stepper(model, rom.integrator, points, timeline.step)
        return lambda: fmean(stepper.run(start, timeline, some).seconds for some in spans(len(runs), 1))

    lifted = each_alone(find_rom(catalog, "lifted", 30, "conserving", None))
    spdeim = each_alone(find_rom(catalog, "spdeim", 30, None, 60))
    ours, peer = np.median([(lifted(), spdeim()) for _ in range(99)], axis=0)
    return Row(
        "conserving, klein-gordon-2d, r = 30: spdeim m = 2r, by efficacy",
        spdeim_error * peer / (lifted_error * ours),
        f"{ours:.3g} s against {peer:.3g} s; errors {lifted_error:.2e} and {spdeim_error:.2e}",
    )


def rows(folder: Path) -> Iterator[Row]:
    store = run_study(
        "sine-gordon-2d", folder / "sine-gordon-2d.zarr", overrides=["reduce.ranks=[2, 20, 30]"]
    )
    yield from _sine_gordon_rows(store, 20, must=12)
    yield from _sine_gordon_rows(store, 30, must=25)
    opened = liftrom.open(run_study("klein-gordon-2d", folder / "klein-gordon-2d.zarr"))
    table = opened.results(rank=30, regime="train", field="q", mean=True)
    lifted, rival = table.iloc[0], table[table.deim_points == 60].iloc[0]
    yield _efficacy(read_catalog(opened), lifted.error, rival.error)
    yield against(
        "lifted offline, klein-gordon-2d, r = 30: spdeim's", lifted.offline_seconds, rival.offline_seconds
    )
    for line in table.itertuples():
        name = (
            f"{line.method}, {line.integrator}"
            if line.method != "spdeim"
            else f"spdeim, m = {line.deim_points}"
        )
        yield against(
            f"{name}, klein-gordon-2d, r = 30: our full model", line.online_seconds, line.fom_seconds
        )
    rom, points = opened.rom(), [{"mu": mu} for mu in np.linspace(0.1, 1, 10_000)]
    (batched, many), (single, few) = timed(
        lambda: rom.predict_many(points, probes=[(0, 0)]).q.values[::100, :, 0],
        lambda: np.array([rom.predict(point).q.sel(x=0, y=0).values for point in points[::100]]),
        repeats=3,
    )
    detail = f"{10_000 / batched:.0f} against {100 / single:.0f} predictions a second"
    yield Row(
        "10,000 predictions, batched: a loop of single ones",
        100 * single / batched,
        detail,
        1,
        relative(many, few) < 1e-10,
    )
