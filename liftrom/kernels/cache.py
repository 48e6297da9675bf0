"""Where compiled code is kept, and the decorators that put it there. No trouble with the cache is fatal."""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numba.extending
import platformdirs
from numba.core import caching, ccallback, compiler, serialize
from numba.core.runtime import rtsys

from liftrom.errors import warn
from liftrom.version import __version__

# Fused multiply-add is the only fast-math flag: the others let LLVM assume that nothing is NaN.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_PART = OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True}
intrinsic: Any = numba.extending.intrinsic
"""The decorator is left untyped, since callers leave out the typing context that its annotations demand."""


@cache
def cache_folder() -> Path:
    """The folder for this processor and this version of the building blocks. It need not exist.

    numba's own choice will not do: it does not notice a change in a function that a kernel calls.
    """
    versions = (__version__, numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
    digest = hashlib.sha256(f"{versions}{llvmlite.binding.get_host_cpu_features().flatten()}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("LIFTROM_CACHE_DIR") or platformdirs.user_cache_dir("liftrom")
    return Path(root).absolute() / digest.hexdigest()[:16]


@cache
def _warn_once(cause: str | None) -> None:
    warn(
        f"Compiled code cannot be kept in {cache_folder().parent}: {cause}. The work goes on, but each run "
        "compiles it anew. Set LIFTROM_CACHE_DIR to a folder that can be written."
    )


class _CodeCache(caching.FunctionCache):
    """One function's compiled code, with a checksummed file for each signature.

    numba's own files will not do: it raises on a damaged index or a full disk, runs damaged code, and
    ignores a folder that it cannot write. Its shared index also loses entries when workers race.
    """

    def __init__(self, function: Callable[..., Any], source: bytes) -> None:
        self._py_func, self._source = function, source
        self._cache_path = ""

    def _file(self, signature: Any, codegen: Any) -> Path:
        function, key = self._py_func, self._index_key(signature, codegen)
        named = f"{function.__qualname__}{function.__code__.co_firstlineno}{key}"
        digest = hashlib.sha256(self._source + named.encode()).hexdigest()[:32]
        return cache_folder() / f"{function.__name__}-{digest}.code"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # A whole refresh imports all that only compiling needs.
        with suppress(Exception):  # Whatever is wrong with the file, compiling anew mends it.
            content = self._file(sig, target_context.codegen()).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        content, file = serialize.dumps(data._reduce()), self._file(sig, data.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(file)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            _warn_once(error.strerror)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point. It frees the interpreter lock, so that a Dask worker or Ctrl-C is not held up."""
    compiled: Any = numba.njit(nogil=True, **OPTIONS)(function)
    compiled._cache = _CodeCache(function, Path(function.__code__.co_filename).read_bytes())
    return compiled


def generated_loop(source: str, signature: Any) -> Any:
    """The function `loop` of a generated module, compiled so that kernels can call it by its `address`."""
    name = f"liftrom_generated_{hashlib.sha256(source.encode()).hexdigest()[:20]}"
    module = sys.modules[name] = ModuleType(name)  # numba looks the module up when it loads the code.
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    loop: Any = ccallback.CFunc(module.loop, (signature.args, signature.return_type), {}, dict(OPTIONS))
    loop._cache = _CodeCache(module.loop, source.encode())
    loop.compile()
    return loop


def part(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It cannot allocate, and so counts no references."""
    return numba.njit(**_PART)(function)


def called(function: Callable[..., Any]) -> Any:
    """A large piece that is compiled once. numba would copy a `part` into each `inlined` caller."""
    return numba.njit(**_PART | {"forceinline": False})(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece so small that a call would cost more than its work, or keep a loop from vectorising."""
    return numba.njit(**_PART | {"forceinline": True})(function)
