"""Each case needs a new process, since a process loads its code only once."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import errno, pathlib, sys, numba
from liftrom.kernels.cache import generated_loop
from liftrom.kernels.iteration import judge

def refuse(*_):
    raise OSError(code := getattr(errno, sys.argv[1]), __import__("os").strerror(code))

if sys.argv[1:]:  # Permissions do not bind root, and a quota cannot be set up here.
    pathlib.Path.write_bytes = refuse
loop = generated_loop("def loop(x): return 2 * x", numba.float64(numba.float64))
judge(0, 0.0, 0.0, 0.0, 1.0)
print(loop.ctypes(1.5), loop.cache_hits + sum(judge.stats.cache_hits.values()))
"""


def run(folder, *refusal):
    """How many of the two functions came from the cache, and what was warned of."""
    environment = os.environ | {"LIFTROM_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT, *refusal]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith("3.0 "), done.stderr
    return int(done.stdout.split()[1]), done.stderr


def test_damaged_files_are_replaced_and_a_read_only_cache_is_used(tmp_path):
    assert run(tmp_path) == (0, "")
    emptied, flipped = tmp_path.glob("*/*")
    emptied.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert run(tmp_path) == (0, "")
    assert run(tmp_path, "EROFS") == (2, "")


@pytest.mark.parametrize("trouble", ["quota", "file"])
def test_a_cache_that_cannot_be_written_costs_one_warning(trouble, tmp_path):
    (tmp_path / "file").touch()
    _, said = run(tmp_path, "EDQUOT") if trouble == "quota" else run(tmp_path / "file")
    assert said.count("LiftromWarning: Compiled code cannot be kept in") == 1 and "LIFTROM_CACHE_DIR" in said
