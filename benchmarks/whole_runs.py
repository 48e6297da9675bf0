"""Whole runs from the command line: their stages, their memory, and start-up."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.timing import Row, against, timed

LIFTROM = Path(sys.executable).with_name("liftrom")
_COMPILATION = """
import sys, pathlib, numba.core.event as event
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem
from liftrom.tasks import budget, execution, plan
study = load_study(sys.argv[1], ["grid.points=16", "reduce.ranks=[2]"])
with event.install_timer("numba:compile", print):
    execution.carry_out(plan.Plan(budget.Budget(make_problem(study), 2e9), pathlib.Path(sys.argv[2])))
"""


@dataclass(frozen=True)
class Measured:
    stages: dict[str, float]
    driver: int
    workers: list[int]
    """The peak resident bytes of each worker process. A restart adds one."""

    @property
    def seconds(self) -> float:
        return sum(self.stages.values())

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self.stages.items())
        workers = " and ".join(f"{peak / 1e6:.0f}" for peak in self.workers)
        return f"{self.seconds:.1f} s ({stages}); driver {self.driver / 1e6:.0f} MB, workers {workers} MB"


def measure_run(study: str, store: Path, *arguments: str) -> Measured:
    """Into a new store. A stage ends when its last item is marked finished."""
    shutil.rmtree(store, ignore_errors=True)
    marks, peaks = {"": time.time()}, dict[int, int]()
    driver = psutil.Popen(
        [LIFTROM, "run", study, "--store", store, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    while driver.poll() is None:
        with suppress(psutil.Error):
            for process in [driver, *driver.children(recursive=True)]:
                if process is driver or "--multiprocessing-fork" in process.cmdline():
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
        with suppress(psutil.TimeoutExpired):
            driver.wait(0.2)
    if driver.returncode:
        sys.exit(driver.stderr.read().decode())
    marks["start-up"] = (store / "runs" / "zarr.json").stat().st_mtime
    for stage, kinds in (
        ("sweep", ["runs"]),
        ("bases", ["bases", "operators", "projections", "samples"]),
        ("evaluation", ["results"]),
    ):
        if written := [path.stat().st_mtime for kind in kinds for path in store.glob(f"{kind}/*/zarr.json")]:
            marks[stage] = max(written)
    marks["report and exit"] = time.time()
    times = list(marks.values())
    stages = {
        stage: end - begin for stage, begin, end in zip(list(marks)[1:], times, times[1:], strict=False)
    }
    return Measured(stages, peaks.pop(driver.pid), list(peaks.values()))


def _compilation(study: str) -> float:
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _COMPILATION, study, folder]
        return float(subprocess.check_output(command, env=os.environ | {"LIFTROM_CACHE_DIR": folder}))


def rows(folder: Path) -> Iterator[Row]:
    for study in ("klein-gordon-2d", "kgz-2d"):
        # A warm-up, so that the measured run finds its kernels compiled.
        measure_run(study, folder / "warm-up.zarr", "--set=grid.points=16", "--set=reduce.ranks=[2]")
        measured = measure_run(study, folder / f"{study}.zarr", "--workers=2", "--memory-limit=1.5GB")
        print(f"{study}: {measured}", flush=True)
    print(f"compilation, on a first run only: {_compilation('klein-gordon-2d'):.1f} s", flush=True)
    example, quick = "examples/double-sine-gordon.toml", folder / "example.zarr"
    (ours, _), (peer, _) = timed(
        lambda: measure_run(example, quick, "--workers=0"), lambda: measure_run(example, quick), repeats=5
    )
    yield against("double-sine-gordon with --workers 0: the default", ours, peer, must=2.5)
    sweep = ["--until=sweep", "--set=time={step=0.0002, save_every=500, end=8}"]
    turns = [
        [measure_run("klein-gordon-2d", folder / "sweep.zarr", f"--workers={n}", *sweep) for n in (1, 2)]
        for _ in range(2)
    ]
    one, two = (statistics.median(turn[side].stages["sweep"] for turn in turns) for side in (0, 1))
    yield against("sweep of 14 runs of 40,000 steps, two workers: one", two, one)
    commands = [
        [sys.executable, "-c", "from prefect import flow"],
        [LIFTROM, "--help"],
        [LIFTROM, "results", folder / "klein-gordon-2d.zarr"],
    ]
    (peer, _), *ours = timed(*(lambda c=command: subprocess.check_output(c) for command in commands))  # type: ignore[misc]
    for name, (seconds, _) in zip(("--help", "results"), ours, strict=True):
        yield against(f"liftrom {name}: from prefect import flow", seconds, peer, must=1)
