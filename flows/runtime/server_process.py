"""The process of a Prefect server. Its arguments: a listening socket's descriptor, and `brief` or `ui`."""

import gc
import os
import socket
import sys

import filelock
import uvicorn

# With large batches, a service never waits for the database while events queue up behind it.
# So at shutdown it holds them all, and its last flush writes them.
_BRIEF = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "10000",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "10000",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


def _serve(listener: socket.socket, brief: bool) -> None:
    gc.disable()  # Start-up builds many lasting objects, and searching them for garbage finds none.
    if brief:
        os.environ.update(_BRIEF)
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:  # The driver is learning the same, and uses that server.
        return
    from prefect.server.api.server import create_app

    settings.home.mkdir(parents=True, exist_ok=True)
    migrating = filelock.FileLock(settings.home / "liftrom-server.lock")

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with migrating:  # Two servers that start at once would both migrate the database.
                await super().startup(sockets)
            gc.freeze()
            gc.enable()

    # An ephemeral application has no UI, and only the services that record runs.
    Server(uvicorn.Config(create_app(ephemeral=brief), log_level="warning")).run([listener])


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), brief=sys.argv[2] == "brief")
