"""What a queue says of its jobs, which dask-jobqueue never asks."""

import os
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Phase = Literal["waiting", "running", "ended"]
_ANSWER_SECONDS, _LOG_BYTES, _LOG_LINES = 30, 4000, 12


@dataclass(frozen=True)
class Listing:
    """A command that prints a line for each job, its number first. The patterns match states."""

    command: str
    state: slice
    """Which of a line's words are the state, and then any reason."""
    running: str
    ended: str


_LISTINGS = {
    "slurm": Listing(
        f"squeue --noheader --all --states=all --user={os.getuid()} --format=%i|%T|%r",
        slice(1, None),
        "RUNNING|COMPLETING|SUSPENDED|STOPPED|SIGNALING|RESIZING|STAGE_OUT",
        "COMPLETED|CANCELLED|FAILED|TIMEOUT|PREEMPTED|NODE_FAIL|BOOT_FAIL|DEADLINE|OUT_OF_MEMORY",
    ),
    "pbs": Listing("qstat", slice(4, 5), "[RBES]", "[CFX]"),
    "lsf": Listing("bjobs -a -w", slice(2, 3), "RUN|[US]SUSP|UNKWN", "DONE|EXIT|ZOMBI"),
    "sge": Listing("qstat", slice(4, 5), "[^Eq]+", "E.*"),
}


@dataclass(frozen=True)
class State:
    """What a job is doing, as a phase and in the queue's own words."""

    phase: Phase
    words: str


def ask_queue(kind: str) -> dict[str, State] | None:
    """The states by job number, or None if the queue does not answer, which says nothing of its jobs."""
    listing = _LISTINGS[kind]
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        lines = subprocess.run(
            listing.command.split(),
            env=unfiltered,
            capture_output=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            check=True,
        ).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return None
    states = {}
    for line in lines:
        words = line.replace("|", " ").split()[listing.state]
        if words and (number := re.match(r"\s*(\d+)", line)):
            state, reason = words[0], " ".join(words[1:])
            phase: Phase = "running" if re.fullmatch(listing.running, state) else "waiting"
            states[number[1]] = State(
                "ended" if re.fullmatch(listing.ended, state) else phase,
                state if reason in ("", "None") else f"{state}, {reason}",
            )
    return states


def log_files(number: str, folder: Path) -> list[Path]:
    """A job's logs, under the names that dask-jobqueue asks for or the queues give by default."""
    name = re.compile(rf"(.*-{number}(\.\w+)?\.(err|out)|{number}\..*(ER|OU)|.*\.[eo]{number})")
    return [path for path in sorted(folder.glob(f"*{number}*")) if name.fullmatch(path.name)]


def end_of_log(number: str, folder: Path) -> str:
    """The last lines of a job's logs, for a message."""
    parts = []
    for path in log_files(number, folder):
        with suppress(OSError), path.open("rb") as log:
            log.seek(max(0, path.stat().st_size - _LOG_BYTES))
            if lines := log.read().decode(errors="replace").strip().splitlines()[-_LOG_LINES:]:
                parts.append("\n    ".join([f"The end of {path}:", *lines]))
    return "\n".join(parts) or f"It left no log in {folder.absolute()}."
