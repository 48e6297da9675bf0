"""A real Slurm of one node, on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from support.command import wait_for
from support.processes import background, closed_port


def _configuration(folder):
    host = socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": closed_port(),
        "SlurmdPort": closed_port(),
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.sock,cred_expire=5",  # A requeued job waits so long.
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "KillWait": 1,
        "ReturnToService": 2,
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": f"{folder}/slurmctld.pid",
        "SlurmdPidFile": f"{folder}/slurmd.pid",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


@contextmanager
def slurm():
    """Gives the environment in which sbatch finds it."""
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs root, and the slurm-wlm and munge packages"
        )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        (folder / "slurm.conf").write_text(_configuration(folder))
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        subprocess.run(["mungekey", "-c", "-k", folder / "munge.key-file"], check=True)
        files = [f"--{name}={folder}/munge.{name}" for name in ("key-file", "pid-file", "seed-file")]
        stack.enter_context(
            background(shutil.which("munged"), "-F", "-f", f"--socket={folder}/munge.sock", *files)
        )
        wait_for((folder / "munge.sock").exists, 20)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(background(shutil.which(daemon), "-D", env=environment))
        wait_for(
            lambda: b"idle " in subprocess.run(["sinfo"], env=environment, capture_output=True).stdout, 60
        )
        try:
            yield environment
        finally:  # A job is no descendant of the daemons.
            cancel_all(environment)


def jobs(environment, states="pending,running,completing"):
    command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
    return sorted(subprocess.check_output(command, env=environment, text=True).split(), key=int)


def cancel_all(environment):
    subprocess.run(["scancel", "--partition=test"], env=environment, check=True)
    wait_for(lambda: not jobs(environment), 60)
