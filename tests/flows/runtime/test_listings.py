"""Slurm's is tested on the real one. These lines have the columns that the other queues' manuals give."""

import pytest

from liftrom.flows.runtime.listings import ask_queue, end_of_log

ROWS = {
    "pbs": ("qstat", "{}.server  dask-worker  me  00:00:01 {} normal", "Q R C"),
    "sge": ("qstat", "    {} 0.55500 dask-worke me  {}  01/01/2026 10:00:00  8", "qw r Eqw"),
    "lsf": ("bjobs", "{}  me  {}  normal  login  node  dask-worker  Jan  1 10:00", "PEND RUN EXIT"),
}


@pytest.mark.parametrize("kind", ROWS)
def test_a_listing_is_read_and_a_failed_one_says_nothing(kind, tmp_path, monkeypatch):
    command, row, states = ROWS[kind]
    lines = ["Job id Name User Time State", "------", *map(row.format, (7, 8, 9), states.split())]
    (script := tmp_path / command).write_text("#!/bin/sh\n" + "".join(f"echo '{line}'\n" for line in lines))
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    phases = {number: state.phase for number, state in ask_queue(kind).items()}
    assert phases == {"7": "waiting", "8": "running", "9": "ended"}
    script.write_text("#!/bin/sh\nexit 1")
    assert ask_queue(kind) is None


@pytest.mark.parametrize("name", ["slurm-7.out", "dask-worker-7.err", "7.server.ER", "dask-worker.o7"])
def test_only_the_end_of_the_jobs_own_log_is_shown(name, tmp_path):
    for other in ("slurm-17.out", "run-7.csv", "dask-worker.o70"):
        (tmp_path / other).write_text("another's")
    assert "no log" in end_of_log("7", tmp_path)
    (tmp_path / name).write_bytes(b"first\n" + b"\xff\n" * 9999 + b"last\n")
    shown = end_of_log("7", tmp_path)
    assert shown.endswith("last") and "first" not in shown and "another" not in shown
