"""The Prefect server: the user's own, or one that lives as long as the run.

Prefect is imported late, so that the server's process boots meanwhile.
"""

import os
import socket
import sys
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from liftrom.errors import InputError, LiftromError
from liftrom.flows.runtime.child import Child, child_process
from liftrom.flows.runtime.environment import loopback_without_proxy, quieten_prefect
from liftrom.flows.terminal import say

_STARTUP_SECONDS, _CONNECT_SECONDS, _RECORDING_SECONDS = 180, 5, 20


@dataclass(frozen=True)
class Server:
    """A Prefect server, with its process if this run started it."""

    url: str
    child: Child | None = None

    def wait(self) -> None:
        """Wait until flows can be called."""
        if not self.child:
            return
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:  # The port listens from the first moment, so this request just waits its turn.
            without_proxy.open(f"{self.url}/health", timeout=_STARTUP_SECONDS).close()
        except OSError as error:
            raise LiftromError(
                f"The Prefect server did not start: {self.child.last_words() or error}. "
                "If its database is at fault, set PREFECT_HOME to another folder on a local disk."
            ) from None


@contextmanager
def _started(port: int, mode: str, environment: dict[str, str]) -> Iterator[Server]:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise InputError(f"--port: {port} cannot be used: {error}. Give another.") from None
    if "prefect" in sys.modules:  # Its settings may no longer be those of the environment.
        from prefect.settings import get_current_settings

        environment = environment | {"PREFECT_HOME": str(get_current_settings().home)}
    with ExitStack() as stack:
        with listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
            descriptor = listener.fileno()
            arguments = ["liftrom.flows.runtime.server_process", str(descriptor), mode]
            child = stack.enter_context(child_process(arguments, environment, [descriptor]))
        yield Server(url, child)


def _users_server() -> Server | None:
    from prefect.client.orchestration import get_client
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    if running := FlowRunContext.get():
        return Server(str(running.client.api_url))
    if not (url := get_current_settings().api.url):
        return None
    with get_client(sync_client=True, httpx_settings={"timeout": _CONNECT_SECONDS}) as client:
        try:
            client.hello().raise_for_status()
        except Exception as error:  # Whatever answers, or fails to, it is no Prefect server.
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise LiftromError(
                f"The Prefect server at {url} cannot be reached: {cause}. "
                "Start it, or unset PREFECT_API_URL to let liftrom start its own."
            ) from None
    return Server(url)


def _record_and_stop(child: Child) -> None:
    """Stop the server once the task runs and logs have left the driver's queue, and then its own."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    # In a thread with an event loop, as in Jupyter, drain_all would not wait.
    with ThreadPoolExecutor(1) as thread:
        for worker in (APILogWorker, EventsWorker):
            thread.submit(worker.drain_all, timeout=0 if child.ended() else _RECORDING_SECONDS).result()
    child.stop(_RECORDING_SECONDS)


@contextmanager
def prefect_server() -> Iterator[Server]:
    """A server that may still be starting, beside the cluster. Call its `wait` before a flow."""
    quieten_prefect()
    with loopback_without_proxy(), ExitStack() as stack:
        # A profile may name a server too, but only Prefect can tell, and its import is slow.
        early = "prefect" not in sys.modules and not os.environ.get("PREFECT_API_URL")
        own = stack.enter_context(_started(0, "brief", {})) if early else None
        if users := _users_server():
            stack.close()
            yield users
            return
        from prefect.settings import PREFECT_API_URL, temporary_settings

        own = own or stack.enter_context(_started(0, "brief", {}))
        assert own.child
        stack.enter_context(temporary_settings({PREFECT_API_URL: own.url}))
        stack.callback(_record_and_stop, own.child)
        yield own


def serve_ui(port: int) -> None:
    """Serve the Prefect UI on this port of loopback, until Ctrl-C."""
    quieten_prefect()
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        say(f"PREFECT_API_URL is set, and that server has the UI: {settings.ui_url}")
        return
    environment = {
        "PREFECT_SERVER_UI_API_URL": "/api",
        # Without a folder of its own, the server writes the UI's files into site-packages.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(settings.home / "ui"),
    }
    with suppress(KeyboardInterrupt), loopback_without_proxy(), _started(port, "ui", environment) as server:
        assert server.child
        server.wait()
        say(f"Prefect UI: {server.url.removesuffix('/api')}  (Ctrl-C stops it)")
        try:
            server.child.process.wait()
        finally:
            server.child.stop(_RECORDING_SECONDS)
        raise LiftromError(f"The Prefect server stopped: {server.child.last_words()}")
