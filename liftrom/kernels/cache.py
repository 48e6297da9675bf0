"""Where compiled code is kept, and the decorators that put it there."""

import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba.extending
import platformdirs

# Fused multiply-add is the only fast-math flag: the others let LLVM assume that nothing is NaN.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_PART = OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True}
_DECORATING = threading.RLock()
intrinsic: Any = numba.extending.intrinsic
"""As untyped: callers leave out the typing context, which its annotations demand."""


@cache
def cache_folder() -> Path:
    """A writable folder of this user's, for this processor and this version of the building blocks.

    numba's own choice will not do: it does not notice a change in a function that a kernel calls,
    and nodes of different kinds that share a home folder race for one index file.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("LIFTROM_CACHE_DIR") or platformdirs.user_cache_dir("liftrom")
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="liftrom-"))
    return folder


def cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Apply a caching numba decorator, which reads its folder from a global setting at that moment."""
    with _DECORATING:
        users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = str(cache_folder())  # type: ignore[attr-defined]
        try:
            return decorator(function)
        finally:
            numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point. It frees the interpreter lock, so that a Dask worker stays responsive."""
    return cached(numba.njit(cache=True, nogil=True, **OPTIONS), function)


def part(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It cannot allocate, and so counts no references."""
    return numba.njit(**_PART)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece so small that a call would cost more than its work, or keep a loop from vectorising."""
    return numba.njit(**_PART | {"forceinline": True})(function)
