"""Watching the addresses that Python processes use. Unlike a look at open sockets, it sees the briefest."""

import select
import socket
from contextlib import contextmanager

# It refuses any other address before that is used.
_HOOK = """
import sys
def audit(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        with open(__file__ + ".log", "a") as log:
            log.write(arguments[1][0] + "\\n")
        if arguments[1][0] not in ("127.0.0.1", "::1"):
            raise PermissionError(arguments[1])
sys.addaudithook(audit)
"""


def watch_addresses(folder):
    """The environment in which every Python process loads the hook, and the file of the addresses."""
    (folder / "sitecustomize.py").write_text(_HOOK)
    return {"PYTHONPATH": str(folder)}, folder / "sitecustomize.py.log"


@contextmanager
def unused_proxy():
    """The environment of a machine behind a proxy. Afterwards, nothing must have called it."""
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        url = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        names = ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy")
        yield dict.fromkeys(names, url) | {"NO_PROXY": "intranet.test", "no_proxy": "intranet.test"}
        assert not select.select([proxy], [], [], 0)[0], "the proxy was called"
