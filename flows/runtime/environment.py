"""Settings that must be in the environment before Prefect is imported, or a Dask worker starts."""

import os
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

ANY_LOOPBACK_PORT = "127.0.0.1:0"
WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Dask's default hands each freed block back to the system, and then page faults cost more than the sums.
    "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "2",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # A task's memory cannot spill, so a worker that paused to shed some might never go on.
    **{f"DASK_DISTRIBUTED__WORKER__MEMORY__{action}": "False" for action in ("TARGET", "SPILL", "PAUSE")},
}
_PREFECT_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    # The terminal has progress bars and plain errors. The logs go to the UI.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
}


def quieten_prefect() -> None:
    for name, value in _PREFECT_DEFAULTS.items():
        os.environ.setdefault(name, value)


@contextmanager
def loopback_without_proxy() -> Iterator[None]:
    """Exempt loopback from any proxy, through the environment, which alone Prefect's clients obey."""
    before = {name: os.environ.get(name) for name in ("no_proxy", "NO_PROXY")}
    proxies = urllib.request.getproxies()
    exempt = proxies.pop("no", "")
    if any(url.startswith("socks") for url in proxies.values()) and not find_spec("socksio"):
        os.environ.update(dict.fromkeys(before, "*"))  # Or httpx makes no client at all.
    elif proxies and exempt != "*":
        os.environ.update(dict.fromkeys(before, f"{exempt},127.0.0.1,localhost".lstrip(",")))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
