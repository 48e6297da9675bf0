"""Time and memory at ten times the nodes, and at ten times the parameter points."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row
from benchmarks.whole_runs import measure_run

LIMIT = 1e9
_BASE = [
    "--set=reduce.ranks=[20]",
    "--set=reduce.deim_factors=[2]",
    "--workers=2",
    f"--memory-limit={LIMIT / 1e9:g}GB",
]
_LARGER = {
    # The step stays, and so the full model's steps get harder as well as larger.
    "nodes": ["--set=grid.points=[320, 320]"],
    "parameter points": [
        "--set=parameters.train.mu.count=100",
        "--set=parameters.test.mu={from=1.01, to=1.4, count=40}",
    ],
}


def rows(folder: Path) -> Iterator[Row]:
    base = measure_run("klein-gordon-2d", folder / "scaling.zarr", *_BASE)
    print(f"klein-gordon-2d at r = 20: {base}", flush=True)
    for what, arguments in _LARGER.items():
        larger = measure_run("klein-gordon-2d", folder / "scaling.zarr", *_BASE, *arguments)
        growth = larger.seconds / base.seconds
        inside = len(larger.workers) == 2 and max(larger.workers) < LIMIT
        yield Row(
            f"10 times the {what}: 12 / growth of the time",
            12 / growth,
            f"{growth:.1f} times; {larger}",
            1,
            inside,
        )
