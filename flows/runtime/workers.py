"""Handing work to Dask workers. Nothing here imports Prefect, since workers import this."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from distributed import Client, Future, KilledWorker

from liftrom.errors import LiftromError
from liftrom.flows.terminal import say
from liftrom.store.items import Item
from liftrom.version import __version__

Value = TypeVar("Value")
_POLL_SECONDS = 0.25
LOST = "The Dask scheduler, or every worker, was lost. What is finished is kept: run again."


@dataclass
class Headway:
    """What those who use a client, and the thread that keeps its workers, tell each other."""

    results: int = 0
    store: Path | None = None
    failure: str = LOST
    """Why the client is closed, if it is."""

    def measure(self) -> tuple[int, int]:
        """A value that changes with each result, and with each time chunk of a run that outlasts its jobs."""
        store = self.store
        runs = [Item(store, f"runs/{path.name}") for path in store.glob("runs/*/")] if store else []
        return self.results, sum(run.attributes.get("progress", {}).get("done", 0) for run in runs)


_HEADWAYS = WeakKeyDictionary[Client, Headway]()


def headway(client: Client) -> Headway:
    return _HEADWAYS.setdefault(client, Headway())


def _lost(client: Client) -> LiftromError:
    return LiftromError(headway(client).failure)


def killed_workers(label: str) -> LiftromError:
    return LiftromError(f"{label}: workers died in it again and again. Give them more memory.")


@dataclass(frozen=True)
class _Call:
    """A function and its argument as one opaque object, so that Dask does not search them for tasks."""

    function: Callable[[Any], Any]
    argument: Any

    def __call__(self) -> tuple[Any, Exception | None]:
        try:
            return self.function(self.argument), None
        except (LiftromError, OSError) as error:  # Dask would log these with a traceback.
            return None, error


def _submit(client: Client, call: Callable[[], Any], label: str) -> Future:
    try:
        return client.submit(call, key=f"{label}-{uuid.uuid4().hex}")
    except Exception:
        if client.status != "running":
            raise _lost(client) from None
        raise


def _outcome(
    client: Client, future: Future, label: str, cancelled: Callable[[], bool] = lambda: False
) -> Any:
    try:
        while not cancelled():
            with suppress(TimeoutError):
                # Unlike `result`, this starts no transfer to cut short.
                future.exception(timeout=_POLL_SECONDS)
            if future.done():
                return future.result()
            if client.status != "running":
                raise _lost(client)
    except KilledWorker:
        raise killed_workers(label) from None
    except Exception as error:
        if isinstance(error, CancelledError) or client.status != "running":
            raise _lost(client) from None
        raise
    raise LiftromError(f"{label} was cancelled.")


class Pool:
    """A map over Dask's workers, safe for many threads. `workers` is how many to expect before they join."""

    def __init__(self, client: Client, workers: int = 1) -> None:
        self._client = client
        self._expected = workers
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """Make every wait, now or later, raise."""
        self._cancelled.set()

    def _window(self) -> int:
        """How many tasks to keep in flight: more than the cluster can run, so that an adaptive one grows."""
        return 2 * max(self._expected, int(self._client._scheduler_identity.get("total_threads", 0)))

    def _submit(self, call: _Call, label: str) -> Future:
        if self._cancelled.is_set():
            raise LiftromError(f"{label} was cancelled.")
        return _submit(self._client, call, label)

    def _result(self, future: Future, label: str) -> Any:
        try:
            value, error = _outcome(self._client, future, label, self._cancelled.is_set)
        finally:
            future.release()
        headway(self._client).results += 1
        if error:
            raise error
        return value

    def map(self, function: Callable[[Any], Value], items: Iterable[Any], label: str) -> Iterator[Value]:
        """The results in order, with few tasks in flight, so that the driver never holds all of them."""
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
    """Check that a worker has this version of liftrom, and can write to the folder that the driver sees."""

    def look(path: str) -> tuple[str | None, bool]:  # Nested, so that it is sent whole and needs no liftrom.
        import os

        try:
            from liftrom.version import __version__ as found
        except ImportError:
            return None, False
        return found, os.access(path, os.W_OK) and os.access(os.path.dirname(path), os.W_OK)  # noqa: PTH120

    headway(client).store = store
    if not client.cluster and not client.nthreads():
        say("Waiting for the scheduler's first worker.")
    (token := store.absolute() / f".{uuid.uuid4().hex}").touch()
    try:
        version, writable = _outcome(client, _submit(client, partial(look, str(token)), "check"), "check")
    finally:
        token.unlink()
    if version != __version__:
        found = f"liftrom {version}" if version else "no liftrom"
        raise LiftromError(f"The workers have {found}. Install liftrom {__version__} for them, as here.")
    if not writable:
        raise LiftromError(f"The workers cannot write to {store}. Put it on a file system that they share.")
