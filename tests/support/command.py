"""The command line, as users run it."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]


def liftrom(*arguments, code=0, **options):
    done = subprocess.run([BIN / "liftrom", *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def results(store, *filters):
    return json.loads(liftrom("results", store, "--format", "json", *filters).stdout)


def assert_same_errors(store, other):
    found, expected = ([row["error"] for row in results(path)] for path in (store, other))
    assert found and found == pytest.approx(expected, rel=1e-6)


def items(store, kind="*", status="finished"):
    """When each item with this status was last written."""
    found = {}
    for path in Path(store).glob(f"{kind}/*/zarr.json"):
        if json.loads(path.read_text())["attributes"].get("status") == status:
            found[f"{path.parts[-3]}/{path.parts[-2]}"] = path.stat().st_mtime_ns
    return found


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value
