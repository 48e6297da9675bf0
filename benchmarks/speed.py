"""Each part of liftrom against its peer, in one run: python -m benchmarks.speed [PART ...]"""

import argparse
import importlib
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

PARTS = (
    "whole_runs",
    "offline",
    "online",
    "cubature",
    "whole_calls",
    "rivals",
    "searches",
    "full_order",
    "solids",
    "sweeps",
    "learning",
    "scaling",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"of {', '.join(PARTS)}")
    parser.add_argument("--folder", type=Path, default=Path("build/bench"), help="where the stores go")
    arguments, missed = parser.parse_args(), []
    print(f"{'Work: peer':<62} {'Ratio':>8}")
    for part in arguments.parts:
        module = importlib.import_module(f"benchmarks.{part}")
        with threadpool_limits(1):
            for row in module.rows(arguments.folder.absolute()):
                print(row, flush=True)
                missed += [] if row.holds else [row.work]
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else None)


if __name__ == "__main__":
    main()
