"""The command line, as users run it."""

import io
import json
import subprocess
import sys
import time
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from itertools import pairwise
from pathlib import Path

import pytest

from liftrom.flows.cli import run_command

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]


def _in_this_process(words, cwd):
    with (
        chdir(cwd or "."),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(action="default"),
        pytest.raises(SystemExit) as stop,
    ):
        run_command(words)
    return subprocess.CompletedProcess(words, stop.value.code, out.getvalue(), err.getvalue())


def _may_start_services(words):
    if words[0] == "run":
        return ("--workers", "0") not in pairwise(words) and "--dry-run" not in words
    return words[0] == "ui" or bool({"--scheduler", "--cluster"} & set(words))


def liftrom(*arguments, code=0, cwd=None, **options):
    """In this process, which is seconds sooner, unless it starts Prefect or has `options` for subprocess."""
    words = list(map(str, arguments))
    if options or _may_start_services(words):
        done = subprocess.run([BIN / "liftrom", *words], capture_output=True, text=True, cwd=cwd, **options)
    else:
        done = _in_this_process(words, cwd)
    assert done.returncode in (code if isinstance(code, tuple) else [code]), done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def run_here(*arguments, **options):
    """`liftrom run` for a test that is not about Prefect or Dask."""
    return liftrom("run", *arguments, "--workers", 0, **options)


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
