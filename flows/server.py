"""The Prefect server: the user's own, or one that lives as long as the run."""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import filelock
import httpx
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftrom.errors import InputError, LiftromError
from liftrom.flows.child import Child, child_process
from liftrom.flows.terminal import say

_STARTUP_SECONDS, _RECORDING_SECONDS = 180, 10
_UNNEEDED = ("SCHEDULER", "LATE_RUNS", "PAUSE_EXPIRATIONS", "CANCELLATION_CLEANUP", "FOREMAN", "TRIGGERS", "REPOSSESSOR")
_BRIEF = {f"PREFECT_SERVER_SERVICES_{service}_ENABLED": "false" for service in _UNNEEDED} | {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


@dataclass(frozen=True)
class Server:
    url: str
    child: Child | None = None
    starting: filelock.BaseFileLock | None = None

    def wait(self) -> None:
        """Until flows can be called."""
        deadline = time.monotonic() + _STARTUP_SECONDS
        with httpx.Client(trust_env=False, verify=False) as client:  # Plain HTTP on loopback.
            while self.child and self.starting and self.starting.is_locked:
                self.child.check_alive("The Prefect server")
                if time.monotonic() > deadline:
                    raise LiftromError(f"The Prefect server did not start in {_STARTUP_SECONDS} s.")
                try:
                    client.get(f"{self.url}/health").raise_for_status()
                    self.starting.release()
                except httpx.HTTPError:
                    time.sleep(0.05)


def _free_port(port: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise InputError(f"port: {port} cannot be used: {error.strerror}. Give another --port.") from None


@contextmanager
def _started(port: int, environment: dict[str, str]) -> Iterator[Server]:
    (home := Path(get_current_settings().home)).mkdir(parents=True, exist_ok=True)
    application = ["--factory", "prefect.server.api.server:create_app", "--host", "127.0.0.1", "--port", str(port)]
    # Two servers that start at once would both migrate the database.
    with filelock.FileLock(home / "liftrom-server.lock") as starting:
        arguments = ["uvicorn", *application, "--log-level", "warning"]
        with child_process(arguments, environment | {"PREFECT_HOME": str(home)}, grace=0.5) as child:
            yield Server(f"http://127.0.0.1:{port}/api", child, starting)


def _check_reachable(url: str) -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True, httpx_settings={"timeout": 10}) as client:
        if error := client.api_healthcheck():
            raise LiftromError(
                f"The Prefect server at {url} cannot be reached: {error}. "
                "Start it, or unset PREFECT_API_URL to let liftrom start its own."
            )


def _await_records(url: str, since: datetime) -> None:
    """Task runs reach the database through queues, which stopping the server would drop."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=_RECORDING_SECONDS)
    EventsWorker.drain_all(timeout=_RECORDING_SECONDS)
    recent, previous = {"expected_start_time": {"after_": since.isoformat()}}, None
    unfinished = recent | {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}}
    deadline = time.monotonic() + _RECORDING_SECONDS
    with suppress(httpx.HTTPError), httpx.Client(trust_env=False, verify=False) as client:
        while time.monotonic() < deadline:
            counts = [client.post(f"{url}/task_runs/count", json={"task_runs": f}).text for f in (unfinished, recent)]
            if counts[0] == "0" and counts == previous:
                return
            previous = counts
            time.sleep(0.1)


@contextmanager
def prefect_server() -> Iterator[Server]:
    """Returns at once, so that the server boots beside the cluster. Call `wait` before a flow."""
    if url := get_current_settings().api.url:
        _check_reachable(url)
        yield Server(url)
        return
    with ExitStack() as stack:
        server = stack.enter_context(_started(_free_port(), _BRIEF))
        stack.enter_context(temporary_settings({PREFECT_API_URL: server.url}))
        stack.callback(_await_records, server.url, datetime.now(UTC))
        yield server


def serve_ui(port: int) -> None:
    settings = get_current_settings()
    if settings.api.url:
        say(f"PREFECT_API_URL is set, and that server has the UI: {settings.ui_url}")
        return
    # Without a folder of its own, the server writes the UI's files into site-packages.
    environment = {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(settings.home / "ui")}
    with suppress(KeyboardInterrupt), _started(_free_port(port), environment) as server:
        server.wait()
        say(f"Prefect UI: http://127.0.0.1:{port}  (Ctrl-C stops it)")
        assert server.child
        server.child.process.wait()
        server.child.check_alive("The Prefect server")
