"""Helper processes that cannot outlive the driver, even if it is killed.

The child holds a pipe from its parent, and ends its whole process group when that closes.
"""

import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO


@dataclass(frozen=True)
class Child:
    """A process that liftrom has started, and the file that takes its output."""

    process: subprocess.Popen[bytes]
    log: IO[bytes]

    def ended(self) -> bool:
        return self.process.poll() is not None

    def last_words(self) -> str:
        """The end of the process's output, for a message."""
        self.log.seek(0)
        return " ".join(self.log.read().decode(errors="replace").strip().splitlines()[-4:])

    def stop(self, seconds: float) -> None:
        """Ask the process to end in good order, and wait for at most so many seconds."""
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)

    def kill(self) -> None:
        """Kill the process, with all that it started."""
        with suppress(ProcessLookupError, PermissionError):  # macOS refuses a group of zombies.
            os.killpg(self.process.pid, signal.SIGKILL)


@contextmanager
def child_process(
    arguments: Sequence[str], environment: Mapping[str, str], descriptors: Sequence[int] = ()
) -> Iterator[Child]:
    """Run a module, and afterwards kill it."""
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *arguments],  # -P keeps the user's folder off the path.
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=descriptors,
            env=os.environ | dict(environment),
            start_new_session=True,  # Ctrl-C is for the driver, which then stops things in order.
        ) as process,
    ):
        child = Child(process, log)
        try:
            yield child
        finally:
            child.kill()


def _follow_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    sys.argv = sys.argv[1:]
    runpy.run_module(sys.argv[0], run_name="__main__")
