"""A sweep of many small runs: how much of the workers' time goes into stepping."""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row
from benchmarks.whole_runs import LIFTROM
from liftrom.flows import run_study
from liftrom.store.catalog import SCRATCH, read_catalog

RUNS, WORKERS, SECONDS, SAVED = 1000, 2, 0.01, 100
_STEP = 0.002
_STUDY = """
model = {{ potential = "mu * q**4 / 4", q0 = "2 * exp(-x**2)" }}
grid = {{ domain = [-20, 20], points = 1000, boundary = "periodic" }}
time = {{ scheme = "leapfrog", step = {step}, end = {end}, save_every = {every}, keep = "outputs" }}
parameters.train.mu = {{ from = 0.5, to = 1.5, count = {runs} }}
outputs = {{ centre = {{ value = "q", at = [0] }}, kinetic = {{ integral = "p**2 / 2" }} }}
"""


def _write_study(path: Path, runs: int, every: int) -> Path:
    path.write_text(_STUDY.format(step=_STEP, end=SAVED * every * _STEP, every=every, runs=runs))
    return path


def _stepping(store: Path) -> float:
    """Processor time in the steps alone: without the starts, the set-up and the outputs."""
    return sum(item.facts["seconds"] for item in read_catalog(store).finished("outputs"))


def _stage_seconds(study: Path, store: Path) -> float:
    """The scratch folder lasts from before the first plan until after the last, and so spans all the work."""
    command = [LIFTROM, "run", study, "--store", store, "--until=sweep", f"--workers={WORKERS}"]
    run, seen = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE), []
    while run.poll() is None:
        seen += [time.monotonic()] * (store / SCRATCH).exists()
        time.sleep(0.02)
    if run.returncode:
        sys.exit(run.communicate()[1].decode())
    return seen[-1] - seen[0]


def rows(folder: Path) -> Iterator[Row]:
    shutil.rmtree(folder := folder / "sweeps", ignore_errors=True)
    folder.mkdir(parents=True)
    # The trials compile the kernels, and find how many steps take 10 ms on this machine.
    every = 50
    for runs in (20, 100):
        study = _write_study(folder / "trial.toml", runs, every)
        trial = run_study(study, folder / f"trial-{runs}", workers=0, until="sweep")
        every = max(1, round(every * runs * SECONDS / _stepping(trial)))
    study = _write_study(folder / "sweep.toml", RUNS, every)
    wall = _stage_seconds(study, folder / "sweep")
    stepping = _stepping(folder / "sweep")
    yield Row(
        f"{RUNS} runs of 10 ms on two workers: the share spent stepping",
        stepping / (WORKERS * wall),
        f"{1e3 * stepping / RUNS:.1f} ms a run, in a stage of {wall:.1f} s; goal 0.8",
        must=0.5,
    )
