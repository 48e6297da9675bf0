import sys
import tempfile
import traceback
from pathlib import Path

from mixtures.checks import check
from mixtures.features import draw


def main(count, first=0):
    failed, worst = [], {}
    for number in range(first, count):
        with tempfile.TemporaryDirectory() as folder:
            mixture = draw(number, Path(folder))
            try:
                for name, value in check(mixture, Path(folder)).items():
                    worst[name] = max(worst.get(name, 0), value)
            except Exception:
                failed.append(number)
                print(f"Study {number} fails: {mixture}\n{traceback.format_exc(limit=-3)}", flush=True)
    print(f"{count - first - len(failed)} of {count - first} random studies pass.", *failed)
    print("The worst of those:", ", ".join(f"{name} {value:.1e}" for name, value in worst.items()))
    return bool(failed)


sys.exit(main(*map(int, sys.argv[1:])))
