"""The lifted model against other codes on the same operators."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import opinf

from benchmarks.stepping import stepper_of
from benchmarks.timing import Row, against, relative, timed
from liftrom.arrays import Array
from liftrom.flows import run_study
from liftrom.reduction.reduced import ReducedModel
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import read_catalog
from liftrom.store.lookup import find_rom
from liftrom.store.restore import finished_array, read_trained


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
                term.form, [model.system.fields[name].basis for name in (target, *term.fields)]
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
    rom = read_trained(catalog, find_rom(catalog, "lifted", rank, None, None))
    model, run = rom.model, catalog.runs[0]
    timeline, (a, b) = Timeline(**run.timeline), dense_operators(model)
    start = model.reduce(("q", "p"), [finished_array(catalog, run.item, "start")], [{}])
    y0 = np.concatenate([field[0, :rank] for field in start.values()])
    full = finished_array(catalog, run.item, "q")[: run.train_count]
    quadratic = opinf.operators.QuadraticOperator(b.reshape(len(y0), -1))
    peer = opinf.models.ContinuousModel([opinf.operators.LinearOperator(a), quadratic])

    def ours(integrator: str) -> Any:
        stepper = stepper_of(replace(rom, integrator=integrator), [{}])
        return lambda: stepper.run().states["q"][0]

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


def rows(folder: Path) -> Iterator[Row]:
    settings = ["reduce.ranks=[2, 20, 30]", "reduce.methods=[lifted, psd]", "reduce.estimate=false"]
    store = run_study(
        "sine-gordon-2d", folder / "sine-gordon-2d.zarr", overrides=settings, until="bases", workers=0
    )
    yield from _sine_gordon_rows(store, 20, must=12)
    yield from _sine_gordon_rows(store, 30, must=25)
