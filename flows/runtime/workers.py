"""Handing work to Dask workers. Nothing here imports Prefect, since workers import this."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from liftrom.errors import LiftromError
from liftrom.flows.terminal import say
from liftrom.version import __version__

Value = TypeVar("Value")
_POLL_SECONDS = 0.25
_LOST = "The Dask scheduler, or every worker, was lost. What is finished is kept: run again."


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


def _outcome(client: Client, future: Future, label: str, cancelled: Callable[[], bool]) -> Any:
    try:
        while not cancelled():
            with suppress(TimeoutError):
                # Unlike `result`, this starts no transfer to cut short.
                future.exception(timeout=_POLL_SECONDS)
            if future.done():
                return future.result()
            if client.status != "running":
                raise LiftromError(_LOST)
    except KilledWorker:
        raise LiftromError(f"{label}: workers died in it again and again. Give them more memory.") from None
    except Exception as error:
        if isinstance(error, CancelledError) or client.status != "running":
            raise LiftromError(_LOST) from None
        raise
    raise LiftromError(f"{label} was cancelled.")


class Pool:
    """Safe to use from many threads at once. `workers` is how many to expect before they have joined."""

    def __init__(self, client: Client, workers: int = 1) -> None:
        self._client = client
        self._expected = workers
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """Make every wait, now or later, raise."""
        self._cancelled.set()

    def _window(self) -> int:
        """More than the cluster can run, so that an adaptive one grows. Dask keeps this count at hand."""
        return 2 * max(self._expected, int(self._client._scheduler_identity.get("total_threads", 0)))

    def _submit(self, call: _Call, label: str) -> Future:
        if self._cancelled.is_set():
            raise LiftromError(f"{label} was cancelled.")
        try:
            return self._client.submit(call, key=f"{label}-{uuid.uuid4().hex}")
        except Exception:
            if self._client.status != "running":
                raise LiftromError(_LOST) from None
            raise

    def _result(self, future: Future, label: str) -> Any:
        try:
            value, error = _outcome(self._client, future, label, self._cancelled.is_set)
        finally:
            future.release()
        if error:
            raise error
        return value

    def map(self, function: Callable[[Any], Value], items: Iterable[Any], label: str) -> Iterator[Value]:
        """In order, with only a few tasks in flight, so that the driver never holds all the results."""
        flight: deque[Future] = deque()
        try:
            for item in items:
                flight.append(self._submit(_Call(function, item), label))
                while len(flight) >= self._window():
                    yield self._result(flight.popleft(), label)
            while flight:
                yield self._result(flight.popleft(), label)
        finally:
            for future in flight:
                future.release()


def check_workers(client: Client, store: Path) -> None:
    """That a worker has this version of liftrom, and can write to the very folder that the driver sees."""

    def look(path: str) -> tuple[str | None, bool]:  # Nested, so that it is sent whole and needs no liftrom.
        import os

        try:
            from liftrom.version import __version__ as found
        except ImportError:
            return None, False
        return found, os.access(path, os.W_OK) and os.access(os.path.dirname(path), os.W_OK)  # noqa: PTH120

    if not client.nthreads():
        say("Waiting for the first worker. If the queue has no job of yours, the jobs' logs say why.")
    (token := store.absolute() / f".{uuid.uuid4().hex}").touch()
    try:
        version, writable = _outcome(client, client.submit(look, str(token)), "check", lambda: False)
    finally:
        token.unlink()
    if version != __version__:
        found = f"liftrom {version}" if version else "no liftrom"
        raise LiftromError(f"The workers have {found}. Install liftrom {__version__} for them, as here.")
    if not writable:
        raise LiftromError(f"The workers cannot write to {store}. Put it on a file system that they share.")
