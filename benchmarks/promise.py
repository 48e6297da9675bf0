"""Whether a tolerance holds at ten new points, and what it gains: python -m benchmarks.promise [NAME ...]"""

import argparse
import shutil
import sys
import time
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

import liftrom
from benchmarks import problems
from benchmarks.calls import batch_call, full_call, random_points, single_call, trained
from benchmarks.problems import Study, changed
from benchmarks.stepping import in_turns
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare

_MOST_RUNS, _SLACK = 60, 1.5


def holds(name: str, study: Study, folder: Path) -> bool:
    """Train, print the figures, and say whether the model met its tolerance here and in its own verdict."""
    began, tolerance = time.perf_counter(), study["reduce"]["tolerance"]
    store = trained(changed(study, reduce={"max_runs": _MOST_RUNS}), folder / "store.zarr")
    seconds, verdict, points = time.perf_counter() - began, store.verdict(), random_points(rom := store.rom())
    worst = max(true_motion_error(prepare(rom._trained, [p], {}, None, None, None), p) for p in points(10))
    clocks = (
        full_call(study, points),
        batch_call(rom, points, 24 if rom.rank > 100 else 200),
        single_call(rom, points),
    )
    full, batch, single = in_turns(*clocks, repeats=3)
    print(
        f"{name}: {verdict['full_runs']} runs, rank {rom.rank}, {seconds:.0f} s; the worst of ten points has "
        f"{worst:.2g}, for {tolerance:g}; a full run takes {full:.2g} s; speed-up {full / batch:.2g} in a "
        f"batch and {full / single:.2g} alone; the verdict's is {verdict['speed_up']:.2g}",
        flush=True,
    )
    return bool(verdict["worst_error"] <= tolerance and worst <= _SLACK * tolerance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--folder", type=Path, default=Path("build/validation"), help="where the stores go")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", liftrom.LiftromWarning)
    folder = arguments.folder.absolute() / "promise"
    studies = {name.lower(): getattr(problems, name) for name in ("RING", "LAYER", "WALL", "BASIN", "SHOT")}
    studies["string"] = problems.stiff_string(folder)
    with threadpool_limits(1):
        missed = [name for name in arguments.names or studies if not holds(name, studies[name], folder)]
    shutil.rmtree(folder)
    sys.exit(f"Missed: {', '.join(missed)}" if missed else None)


if __name__ == "__main__":
    main()
