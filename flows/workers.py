"""Handing work to Dask workers. Nothing here imports Prefect, since workers import this."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker

from liftrom.errors import LiftromError
from liftrom.flows.terminal import say
from liftrom.version import __version__


@dataclass(frozen=True)
class _Call:
    """One opaque object, so that Dask does not search the argument for tasks."""

    function: Callable[[Any], Any]
    argument: Any

    def __call__(self) -> tuple[Any, Exception | None]:
        try:
            return self.function(self.argument), None
        except (LiftromError, OSError) as error:  # Dask would log these with a traceback.
            return None, error


class Pool:
    """Safe to use from many threads at once."""

    def __init__(self, client: Client, workers: int) -> None:
        self._client, self._window, self._cancelled = client, 2 * workers, threading.Event()

    def cancel(self) -> None:
        """Make every wait, now or later, raise."""
        self._cancelled.set()

    def _result(self, future: Future, label: str) -> Any:
        while not self._cancelled.is_set():
            try:
                value, error = future.result(timeout=0.25)
            except TimeoutError:
                if self._client.status != "running":
                    raise LiftromError("The Dask scheduler was lost. What is finished is kept: run again.") from None
            except KilledWorker:
                raise LiftromError(f"{label}: workers died in this task again and again. Raise --memory-limit.") from None
            except (CancelledError, OSError):
                raise LiftromError("The Dask scheduler was lost. What is finished is kept: run again.") from None
            else:
                if error:
                    raise error
                return value
        raise LiftromError(f"{label} was cancelled.")

    def map(self, function: Callable[[Any], Any], arguments: Iterable[Any], label: str) -> Iterator[Any]:
        """In order, with only a few tasks in flight, so that the driver never holds all the results."""
        flight: deque[Future] = deque()
        for argument in arguments:
            flight.append(self._client.submit(_Call(function, argument), key=f"{label}-{uuid.uuid4().hex}"))
            if len(flight) >= self._window:
                yield self._result(flight.popleft(), label)
        while flight:
            yield self._result(flight.popleft(), label)


def check_workers(client: Client, folder: Path) -> None:
    """That a worker has this version of liftrom, and can write to the very folder that the driver sees."""
    token = folder / f".{uuid.uuid4().hex}"

    def look(path: str) -> tuple[str | None, bool]:  # Nested, so that it is sent whole and needs no liftrom.
        import os

        try:
            from liftrom.version import __version__ as found
        except ImportError:
            return None, False
        return found, os.access(path, os.W_OK)

    if not client.nthreads():
        say("Waiting for the first worker.")
    token.touch()
    try:
        version, writable = client.submit(look, str(token)).result()
    finally:
        token.unlink()
    if version != __version__:
        raise LiftromError(f"The workers have liftrom {version or 'not installed'}, but this is {__version__}. Install the same.")
    if not writable:
        raise LiftromError(f"The workers cannot reach {folder}. Put it on a file system that they share.")
