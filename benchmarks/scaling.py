"""Time and memory at ten times the nodes, and at ten times the parameter points."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.stepping import Clock, in_turns, reduced_run
from benchmarks.timing import Row
from benchmarks.whole_runs import measure_run
from liftrom.store.catalog import read_catalog
from liftrom.store.lookup import find_rom
from liftrom.store.restore import read_trained

LIMIT = 1e9
_BASE = [
    "--set=reduce.ranks=[20]",
    "--set=reduce.deim_factors=[2]",
    "--set=reduce.cubature_factors=[4]",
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


def _cubature(store: Path) -> tuple[Clock, float]:
    """Its stepping, and the processor time of its basis, operators and sites."""
    catalog = read_catalog(store)
    rom = find_rom(catalog, "cubature", None, None, None)
    items = [*catalog.methods["cubature"].bases.values(), *rom.offline]
    return reduced_run(read_trained(catalog, rom)), sum(catalog.item(name).facts["seconds"] for name in items)


def rows(folder: Path) -> Iterator[Row]:
    base = measure_run("klein-gordon-2d", folder / "scaling.zarr", *_BASE)
    print(f"klein-gordon-2d at r = 20: {base}", flush=True)
    small = _cubature(folder / "scaling.zarr")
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
        if what == "nodes":
            large = _cubature(folder / "scaling.zarr")
            online = in_turns(small[0], large[0])
            yield Row(
                "10 times the nodes: growth of cubature's online time", online[1] / online[0], "", most=1.2
            )
            detail = f"{large[1]:.3g} s against {small[1]:.3g} s, with its basis"
            yield Row("10 times the nodes: growth of its offline time", large[1] / small[1], detail, most=12)
