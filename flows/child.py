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

from liftrom.errors import LiftromError


@dataclass(frozen=True)
class Child:
    process: subprocess.Popen[bytes]
    log: IO[bytes]

    def check_alive(self, what: str) -> None:
        if self.process.poll() is not None:
            self.log.seek(0)
            last = self.log.read().decode(errors="replace").strip().splitlines()[-2:]
            raise LiftromError(f"{what} stopped: {' '.join(last)}")


@contextmanager
def child_process(arguments: Sequence[str], environment: Mapping[str, str], grace: float = 0) -> Iterator[Child]:
    """Run a module. With `grace`, it gets so many seconds to stop by itself."""
    # -P keeps the user's folder off the path, and a session of its own keeps Ctrl-C for the driver.
    command = [sys.executable, "-P", "-m", __name__, *arguments]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=os.environ | dict(environment), start_new_session=True
        )
        with process:
            try:
                yield Child(process, log)
            finally:
                if grace:
                    process.terminate()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(grace)
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _follow_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    sys.argv = sys.argv[1:]
    runpy.run_module(sys.argv[0], run_name="__main__")
