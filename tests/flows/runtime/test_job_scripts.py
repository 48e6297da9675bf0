"""Queues other than Slurm, as small scripts in place of their commands."""

import os
import shlex
import signal
import sys
from pathlib import Path

import pytest
import yaml

from liftrom.errors import LiftromError
from liftrom.flows.runtime import job_supervisor
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
from liftrom.flows.runtime.job_scripts import with_quoted_paths
from liftrom.flows.runtime.queues import KINDS, cluster_options, read_queue
from liftrom.flows.runtime.workers import check_workers


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """A function that puts shell scripts on the PATH, by their names."""

    def install(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return install


def cluster_file(kind, folder=Path(), **options):
    usual = {"kind": kind, "jobs": 1, "cores": 1, "memory": "2GB", "scheduler_options": {"host": "127.0.0.1"}}
    (path := folder / "queue.yaml").write_text(yaml.dump(usual | options))
    return path


def script_of(queue):
    options = cluster_options(queue) | {"security": None}
    del options["scheduler_options"]
    return with_quoted_paths(KINDS[queue.kind].job_cls)("tls://127.0.0.1:1", **options).job_script()


@pytest.mark.parametrize("kind", KINDS)
def test_paths_with_spaces_stay_one_word(kind, tmp_path, monkeypatch):
    (python := tmp_path / "my python").touch()
    monkeypatch.setattr(sys, "executable", str(python))
    logs = tmp_path / "my logs"
    script = script_of(
        read_queue(cluster_file(kind, tmp_path, log_directory=str(logs), local_directory="$T/a b"))
    )
    *_, command = map(shlex.split, lines := script.strip().splitlines())
    assert command[0] == str(python) and '--local-directory "$T/a b"' in lines[-1]
    logging = [words for words in map(shlex.split, lines) if words[1:2] in (["-e"], ["-o"])]
    assert len(logging) == 2 and all(len(words) == 3 and words[2].startswith(str(logs)) for words in logging)


@pytest.mark.parametrize(("directives", "shell"), [([], "/bin/bash"), (["-S /bin/zsh"], "/bin/zsh")])
def test_sge_is_told_the_shell_once(directives, shell, tmp_path):
    script = script_of(read_queue(cluster_file("sge", tmp_path, job_extra_directives=directives)))
    assert [line for line in script.splitlines() if " -S " in line] == [f"#$ -S {shell}"]


def test_lsf_says_why_it_refuses_a_script_on_standard_input(commands):
    commands(bsub="grep -q '#BSUB' && echo 'No such queue' >&2; exit 255")
    file = cluster_file("lsf", use_stdin=True, lsf_units="mb")
    with pytest.raises(LiftromError, match="No such queue"), dask_client(ClusterChoice(cluster=file)):
        pass


@pytest.mark.parametrize(
    ("listing", "options", "cause"),
    [
        ("true", {}, "never listed"),
        ("false", {}, "fallen silent"),
        ("true", {"queue": "a@b"}, "fallen silent"),
    ],
)
def test_a_job_that_ends_before_it_is_listed_stops_the_run(listing, options, cause, commands, monkeypatch):
    monkeypatch.setattr(job_supervisor, "_LISTED_SECONDS", 0)
    monkeypatch.setattr(job_supervisor, "_CONNECTED_SECONDS", 0)
    commands(qsub="echo module not found > dask-worker.o7; echo 7.server", qstat=listing, qdel="true")
    with (
        dask_client(ClusterChoice(cluster=cluster_file("pbs", **options))) as client,
        pytest.raises(LiftromError, match=f"(?s)no job started a worker.*{cause}.*module not found"),
    ):
        check_workers(client, Path.cwd())


def test_ctrl_c_still_interrupts_once_the_queues_are_imported():
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
