"""Running studies: Prefect flows over Dask, the choice of cluster, and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liftrom.flows.study import run_study

__all__ = ["run_study"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts fast.
    if name != "run_study":
        raise AttributeError(f"module 'liftrom.flows' has no attribute {name!r}")
    from liftrom.flows.study import run_study

    return run_study
