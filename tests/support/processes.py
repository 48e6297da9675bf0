"""A run in the background, and the processes that it starts."""

import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress

import psutil

from support.command import BIN, wait_for


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def background(program, *arguments, **options):
    """Afterwards, it and its descendants are killed. `process.output()` is what it has printed."""
    with tempfile.NamedTemporaryFile("a+") as log:
        process = psutil.Popen(
            [BIN / program, *map(str, arguments)], stdout=log, stderr=subprocess.STDOUT, **options
        )
        process.output = lambda: (log.seek(0), log.read())[1]
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
            process.wait()


def workers(driver):
    return [child for child in driver.children(recursive=True) if _running(child, "--multiprocessing-fork")]


def _running(process, word=""):
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE and word in " ".join(process.cmdline())
    return False


def assert_all_end(processes):
    assert processes
    wait_for(lambda: not any(map(_running, processes)), 20)
