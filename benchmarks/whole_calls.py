"""What a user waits for: a call beside its stepping, a batch beside full runs, and the verdict's figures."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import liftrom
from benchmarks import problems
from benchmarks.calls import batch_call, full_call, per_point, random_points, single_call, trained
from benchmarks.problems import Study, changed
from benchmarks.rivals import rival_rows
from benchmarks.stepping import in_turns, reduced_run
from benchmarks.timing import Row, against

MOVING = {
    "model": {"potential": "1 - cos(q)", "wave_speed": "1 + 0.3*sech(x - s)", "q0": "2*sech(x + s)"},
    "grid": {"domain": [-20, 20], "points": 1000, "boundary": "dirichlet", "grid_error": False},
    "time": {"step": 0.02, "end": 6, "save_every": 5, "step_error": False},
    "parameters": {"train": {"s": [-1, -0.5, 0, 0.5, 1]}},
    "reduce": {"ranks": [30], "methods": ["cubature"]},
    "outputs": {"receiver": {"value": "q", "at": [0]}},
}
"""300 steps, whose start and medium move with the parameter. The midpoint rule allows them on any grid."""


def _over(work: str, ours: float, other: float, most: float, goal: float) -> Row:
    return Row(work, ours / other, f"{ours:.3g} s against {other:.3g} s; goal {goal:g}", most=most)


def _single_calls(folder: Path, scheme: str) -> Iterator[Row]:
    rom = trained(changed(MOVING, time={"scheme": scheme}), folder / "moving.zarr").rom()
    points, function = random_points(rom), rom.function("receiver")
    plain = per_point(lambda some: [function([point["s"]]) for point in some], points, 8)
    # Each is repeated by itself, as a loop of the user's would repeat it.
    clocks = (reduced_run(rom._trained), single_call(rom, points), plain)
    stepping, single, lean = in_turns(*(lambda c=c: in_turns(c, repeats=9)[0] for c in clocks), repeats=15)
    yield _over(f"one predict with its estimate, {scheme}: its stepping", single, stepping, 25, 6)
    yield _over(f"one call of Rom.function, {scheme}: its stepping", lean, stepping, 4, 1.5)


def _more_nodes(folder: Path) -> Row:
    roms = [trained(changed(MOVING, grid={"points": n}), folder / f"{n}.zarr").rom() for n in (10_000, 1000)]
    large, small = in_turns(*(batch_call(rom, random_points(rom), 1000) for rom in roms), repeats=7)
    return _over("a batch on ten times the nodes: that on 1000", large, small, 1.5, 1)


def _verdict_row(name: str, study: Study, store: liftrom.Store) -> Row:
    points, stated = random_points(rom := store.rom()), store.verdict()["speed_up"]
    full, batch = in_turns(full_call(study, points), batch_call(rom, points), repeats=7)
    detail = f"{stated:.3g} against {full / batch:.3g}; must lie between 0.5 and 2"
    return Row(f"the verdict's speed_up, {name}: that timed here", stated * batch / full, detail, 0.5, most=2)


def _verdicts(folder: Path) -> Iterator[Row]:
    line = changed(MOVING, time={"scheme": "leapfrog"})
    studies = {
        "a line of 200 nodes": changed(line, grid={"points": 200}),
        "10,000 nodes, midpoint": changed(MOVING, grid={"points": 10_000}),
        "basin, 100² nodes": problems.BASIN,
        "ring, 200² nodes": problems.RING,
    }
    for name, study in studies.items():
        yield _verdict_row(name, study, trained(study, folder / "verdict.zarr"))


def _fine_layer(folder: Path) -> Iterator[Row]:
    study, began = problems.FINE_LAYER, time.perf_counter()
    store = trained(study, folder / "layer.zarr", workers=2, memory_limit="2GB")
    minutes, verdict, rom = (time.perf_counter() - began) / 60, store.verdict(), store.rom()
    detail = f"{verdict['full_runs']} runs, rank {rom.rank}, worst fresh error {verdict['worst_error']:.2g}"
    met = verdict["worst_error"] <= study["reduce"]["tolerance"]
    yield Row("layer, 256² nodes: minutes to train on two workers of 2 GB", minutes, detail, None, met, 10)
    yield _verdict_row("layer, 256² nodes", study, store)
    points = random_points(rom)
    clocks = full_call(study, points), batch_call(rom, points, estimate=False), batch_call(rom, points)
    full, plain, estimated = in_turns(*clocks, repeats=7)
    yield against("layer, 256² nodes, a point of a batch: a full run", plain, full, "goal 100", must=15)
    yield against("the same with estimates", estimated, full, "goal 30", must=5)
    yield from rival_rows("layer, 256² nodes", study, store)


def rows(folder: Path) -> Iterator[Row]:
    folder = folder / "calls"
    for scheme in ("leapfrog", "midpoint"):
        yield from _single_calls(folder, scheme)
    yield _more_nodes(folder)
    yield from _verdicts(folder)
    yield from _fine_layer(folder)
    shutil.rmtree(folder)
